/* The loops over the nodes that rigid bodies may touch, LANES at once. It follows rigid.c. */

/* List the nodes that are within a reach of any body, in a nodal displacement. Returns the greatest
   depth of any node, which is negative if all are outside. */
double approach(long bodies, const Rigid *R, Nodes *N, const double *u, double reach) {
  vec deepest = splat(-INFINITY);
  long listed = 0;
  for (long first = 0; first < N->count; first += LANES) {
    const long lanes = N->count - first < LANES ? N->count - first : LANES;
    int32_t node[LANES];
    int64_t entry[LANES];
    EACH(l, LANES) entry[l] = N->entries[node[l] = first + (l < lanes ? l : 0)];
    vec x[DIM], normal[DIM], depth = splat(-INFINITY);
    place(N->X, node, x);
    AXES(c) x[c] += fetch(u + c * TILES, entry);
    EACH(b, bodies) depth = v_max(depth_in(R + b, x, normal), depth);
    deepest = v_max(depth, deepest);
    EACH_SET(l, lanes_of(-depth <= reach) & ((1u << lanes) - 1)) N->rows[listed++] = first + l;
  }
  N->listed = listed;
  EACH(l, LANES) N->rows[listed + l] = 0;
  EACH(l, LANES) deepest[0] = larger(deepest[0], deepest[l]);
  return deepest[0];
}

/* List the nodes that can reach a body within the next steps, and read their old positions. */
void list_nodes(const Bodies *P, const Stage *S, const double *old_u, const double *u, const double *v,
                const double *motion) {
  approach(P->bodies, P->rigid, P->nodes, u, listing_reach(P, S, v, motion));
  memset(P->warm, WARM, (P->nodes->count / LANES + 1) * P->bodies);
  gather(P->nodes, old_u);
}

/* List the forces on the nodes at a displacement. `work` is this rank's external work so far. */
void press(const Bodies *P, const Stage *stage, const double *u, const double *old, double *new, double work,
           Totals *result, long *length, int64_t *entries, double *forces) {
  gather(P->nodes, u);
  const Bodies own = *P;
  const Nodes nodes = *P->nodes, *N = &nodes;
  const Rubbing law = {P->delay, stage->time, stage->uv};
  Totals totals = *result;
  totals.stored = totals.stiffness = 0;
  memset(own.sums, 0, own.bodies * SUMS * sizeof(double));
  own.sums[own.bodies * SUMS] = work;
  for (long first = 0; first < N->listed; first += LANES) {
    const int32_t *node = N->rows + first;
    const unsigned real = N->listed - first < LANES ? (1u << (N->listed - first)) - 1 : (1u << LANES) - 1;
    vec x[DIM], before[DIM];
    place(N->x, node, x), place(N->before, node, before);
    uint8_t *warm = own.warm + first / LANES * own.bodies;
    EACH(b, own.bodies) press_group(&own, N, b, node, real, x, before, law, old, new, warm + b, own.sums + b * SUMS, &totals);
  }
  *result = totals;
  *length = scatter(N, entries, forces, result);
}
