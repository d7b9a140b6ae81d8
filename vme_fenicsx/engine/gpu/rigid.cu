/* A GPU's loops for kernels/rigid_nodes.c. A thread takes a node. */

/* As `scatter` of kernels/contact.h, but in any order. The length must be 0. A barrier of the team. */
static void scatter(const Nodes *N, long *length, int64_t *at, double *forces, Totals *totals) {
  double stiffness = 0;
  IN_PARALLEL(n, N->count) {
    double *load = N->loads + n * (DIM + 1);
    if (N->rows[n] < 0 || load[DIM] == 0) continue;
    const long first = claim(length, DIM);
    AXES(c) at[first + c] = N->entries[n] + c * TILES, forces[first + c] = load[c], load[c] = 0;
    stiffness = larger(load[DIM], stiffness), load[DIM] = 0;
  }
  stiffness = team_max(stiffness);
  if (LEADER) totals->stiffness = larger(stiffness, totals->stiffness);
}

TEAM void list_nodes(const Bodies *P, const Stage *S, const double *old_u, const double *u, const double *v,
                     const double *motion) {
  Nodes *N = P->nodes;
  if (LEADER) N->listed = N->count;
  const double reach = listing_reach(P, S, v, motion);
  IN_PARALLEL(n, N->count) {
    vec x[DIM], normal[DIM], depth = -INFINITY;
    AXES(c) x[c] = N->X[n * DIM + c] + u[N->entries[n] + c * TILES];
    EACH(b, P->bodies) depth = larger(depth_in(P->rigid + b, x, normal), depth);
    N->rows[n] = -depth <= reach ? n : -1;
    if (N->rows[n] >= 0) EACH(b, P->bodies) P->warm[n * P->bodies + b] = WARM;
  }
  gather(N, old_u);
}

/* Each thread keeps to the same nodes in every loop, so those need no barrier between them. */
TEAM void press(const Bodies *P, const Stage *stage, const double *u, const double *old, double *new, double work,
                Totals *result, long *length, int64_t *entries, double *forces) {
  const Nodes nodes = *P->nodes, *N = &nodes;
  const Rubbing law = {P->delay, stage->time, stage->uv};
  if (LEADER) result->stored = result->stiffness = 0, *length = 0, P->sums[P->bodies * SUMS] = work;
  gather(N, u);
  EACH(b, P->bodies) {
    Totals totals = {0};
    double all[3 + SUMS] = {0};
    IN_PARALLEL(n, N->count) if (N->rows[n] >= 0)
      press_group(P, N, b, N->rows + n, 1, N->x + n * DIM, N->before + n * DIM, law, old, new,
                  P->warm + n * P->bodies + b, all + 3, &totals);
    all[0] = totals.deepest, all[1] = totals.stored, all[2] = totals.dissipated;
    team_reduce(all, 3 + SUMS, 1);
    if (!LEADER) continue;
    result->deepest = larger(all[0], result->deepest), result->stored += all[1], result->dissipated += all[2];
    EACH(k, SUMS) P->sums[b * SUMS + k] = all[3 + k];
  }
  scatter(N, length, entries, forces, result);
}
