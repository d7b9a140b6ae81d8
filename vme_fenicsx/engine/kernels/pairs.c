/* The CPU's loops over the pairs, laid out for the vector arithmetic of touch.c. It follows search.c and
   patches.h. */

/* Form the groups, and return the number of slots that they need. `widest` gets the most that one has. */
static long group(Groups *G, long count, const Pair *pairs, int32_t *tally, int32_t *live, long *widest) {
  const Mesh *M = G->mesh;
  const double *depths = G->depths;
  long length = 0, slots = 0;
  memset(tally, 0, M->points * sizeof(int32_t));
  EACH(i, count) tally[pairs[i].point]++;
  EACH(p, M->points) live[length] = p, length += (tally[p] > 0) | (depths[p] > 0);
  G->count = (length + LANES - 1) / LANES, *widest = 0;
  EACH(g, G->count) {
    Group *R = (Group *)G->space + g;
    const long lanes = length - g * LANES < LANES ? length - g * LANES : LANES;
    int32_t most = 0, touching = 0;
    EACH(l, LANES) { /* The last point also fills the lanes that are left, without any facet. */
      const long p = live[g * LANES + (l < lanes ? l : lanes - 1)];
      seat_point(G, R, l, p);
      most = tally[p] > most ? tally[p] : most, touching |= depths[p] > 0;
    }
    open_group(R, slots, most, lanes, touching), R->patch = R->ends[0][0] / PATCH;
    slots += most, *widest = most > *widest ? most : *widest;
  }
  return slots;
}

#define IN_SPACE(type, offset) ((type *)((char *)G->space + (offset)))

/* Fill the slots, and list the nodes that they need beside those which `used` marks already. Returns
   the least relative motion that can make any pair touch. */
static double fill(Groups *G, long count, const Pair *pairs, double skin, long room, int32_t *next, int32_t *seats,
                   uint8_t *used) {
  const Mesh *M = G->mesh;
  Group *groups = IN_SPACE(Group, 0);
  Patch *patches = IN_SPACE(Patch, G->patches);
  Slot *slots = IN_SPACE(Slot, G->slots);
  EACH(p, patch_count(G->nodes)) patches[p] = (Patch){0};
  EACH(s, room) slots[s] = (Slot){INFINITY + (Floats){0}};
  EACH(g, G->count) EACH(l, groups[g].lanes) {
    const Group *R = groups + g;
    seats[R->point[l]] = g * LANES + l, next[R->point[l]] = R->first;
    EACH(i, 2) used[R->ends[i][l]] = 1, link_node(patches + R->patch, R->ends[i][l]);
  }
  /* The close pairs come first, so that the later slots of a group are seldom due. */
  const float close = skin / 5;
  EACH(pass, 2) for (const Pair *P = pairs; P < pairs + count; P++) {
    if ((P->needed > close) != pass) continue;
    const uint32_t seat = seats[P->point];
    Group *R = groups + seat / LANES;
    const int32_t *node = M->facets + P->facet * (long)DIM;
    AXES(i) used[node[i]] = 1, link_node(patches + R->patch, node[i]);
    seat_pair(M, R, slots + next[P->point]++, seat % LANES, P);
  }
  double least = INFINITY;
  for (const Group *R = groups; R < groups + G->count; R++) {
    least = smaller(least, R->expiry);
    /* A point that might turn away from a facet needs the facets that give its normal. */
    unsigned unsure = 0;
    for (const Slot *S = slots + R->first; S < slots + R->first + R->slots; S++)
      unsure |= lanes_of(expiry_of(S) < INFINITY) & ~sure_of(S);
    EACH_SET(l, unsure)
      for (long k = M->start[R->point[l]]; k < M->start[R->point[l] + 1]; k++)
        AXES(i) used[M->facets[M->own[k] * (long)DIM + i]] = 1;
  }
  Nodes *N = G->nodes;
  long listed = 0;
  EACH(n, N->count) N->rows[listed] = n, listed += used[n];
  N->listed = listed;
  return larger(least, 0);
}

/* Take some bytes of the workspace, and return where they start. */
INLINE long reserve(Groups *G, long bytes) {
  const long start = G->needed;
  G->needed += (bytes + 63) / 64 * 64;
  return start;
}

/* Find the pairs at the anchor, unless the workspace is too small. Then they stay `unlisted`. */
void find_pairs(Contact *C) {
  Groups *G = C->groups;
  const Mesh *M = G->mesh;
  const Nodes *N = G->nodes;
  G->needed = 0, reserve(G, (M->points / LANES + 1) * sizeof(Group));
  G->patches = reserve(G, patch_count(N) * sizeof(Patch));
  int32_t *tally = IN_SPACE(int32_t, reserve(G, 2 * (M->points + 1) * sizeof(int32_t))), *seats = tally + M->points + 1;
  uint8_t *used = IN_SPACE(uint8_t, reserve(G, N->total));
  Pair *pairs = IN_SPACE(Pair, G->needed);
  const long room = (G->room - G->needed) / (long)sizeof(Pair);
  long count = 2 * M->points, widest;
  if (room >= count) count = search(M, N->total, G->anchor, N->X, G->depths, C->skin, C->slack, G->wall, G->spacing, room, pairs);
  if (count < 0) count = 0; /* The motion is not finite, and the driver reports that. */
  reserve(G, count * sizeof(Pair));
  if (G->needed > G->room) return (void)reserve(G, count / LANES * 2 * sizeof(Slot));
  const long slots = group(G, count, pairs, tally, seats, &widest);
  G->slots = reserve(G, slots * sizeof(Slot)), G->seen = reserve(G, (widest + 1) * sizeof(Sight));
  if (G->needed > G->room) return;
  memset(used, 0, N->total);
  EACH(i, C->ghosts->nodes) used[C->ghosts->node[i]] = 1;
  C->gap = fill(G, count, pairs, C->skin, slots, tally, seats, used), C->unlisted = 0;
}

INLINE void add_load(const Groups *G, const Nodes *N, long node, const double *load) {
  UNROLL EACH(c, DIM + 1) N->loads[node * (DIM + 1) + c] += load[c];
}

/* Load the nodes at their last reading. The old and the new history may be the same. */
void touch(const Contact *contact, const Stage *stage, const double *old, double *new, Totals *result) {
  const Contact own = *contact, *C = &own;
  const Groups *G = C->groups;
  const Nodes nodes = *G->nodes, *N = &nodes;
  Patch *patches = IN_SPACE(Patch, G->patches);
  Slot *slots = IN_SPACE(Slot, G->slots);
  Sight *seen = IN_SPACE(Sight, G->seen);
  add_travel(N, patches, C->unseen);
  const Rubbing law = {C->delay, stage->time, stage->uv};
  Totals totals = *result;
  totals.stored = 0;
  for (Group *R = IN_SPACE(Group, 0), *end = R + G->count; R < end; R++)
    touch_group(C, N, R, slots, seen, patches[R->patch].travel, law, old, new, &totals);
  *result = totals;
}

void list_forces(const Contact *C, Totals *totals, long *length, int64_t *entries, double *forces) {
  *length = scatter(C->groups->nodes, entries, forces, totals);
}
