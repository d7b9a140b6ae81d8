/* A GPU's loops for kernels/motion.c, search.c and pairs.c. A thread takes a point, which is a group by itself. */

/* The entry of a node of a tile's block, in an array with so many nodes to a tile. */
INLINE long watched_at(long tile, long nodes, long node, long c) {
  return ((tile / TILES * nodes + node) * DIM + c) * TILES + tile % TILES;
}

/* A loop over the tiles and so many things of each, in the order in which the arrays hold them. */
#define EACH_OF_TILES(W, tile, i, count)                                                       \
  IN_PARALLEL(item, ((W)->tiles + TILES - 1) / TILES * TILES * (count))                        \
    if (const long i = item / TILES % (count), tile = item / TILES / (count) * TILES + item % TILES; tile < (W)->tiles)

TEAM void store_reference(const Watched *W, const double *u) {
  EACH_OF_TILES(W, tile, i, W->count) AXES(c)
    W->anchor[watched_at(tile, W->count, i, c)] = u[W->first + watched_at(tile, W->nodes, W->node[i], c)];
}

TEAM void motion(const Watched *W, const double *old, const double *new, double *out) {
  double most[MOTIONS], one[DIM], other[DIM];
  UNROLL EACH(k, MOTIONS) most[k] = out[k];
  const auto entry = [&](long tile, long i, long c) { return W->first + watched_at(tile, W->nodes, W->node[i], c); };
  const auto shown = [&](long tile, long k) {
    return !W->hidden || !W->hidden[(tile / TILES * (W->count + W->edges) + k) * TILES + tile % TILES];
  };
  EACH_OF_TILES(W, tile, i, W->count) if (shown(tile, i)) {
    AXES(c) {
      const double now = new[entry(tile, i, c)];
      one[c] = now - old[entry(tile, i, c)], other[c] = now - W->anchor[watched_at(tile, W->count, i, c)];
      most[RISE + c] = larger(other[c], most[RISE + c]), most[FALL + c] = larger(-other[c], most[FALL + c]);
    }
    most[STEP_MOVE] = larger(dot(one, one), most[STEP_MOVE]), most[MOVE] = larger(dot(other, other), most[MOVE]);
  }
  EACH_OF_TILES(W, tile, e, W->edges) if (shown(tile, W->count + e)) {
    const long from = W->ends[2 * e], to = W->ends[2 * e + 1];
    AXES(c) {
      const long first = watched_at(tile, W->count, from, c), last = watched_at(tile, W->count, to, c);
      const double stretched = W->anchor[last] - W->anchor[first];
      one[c] = new[entry(tile, to, c)] - new[entry(tile, from, c)] - stretched;
      other[c] = W->rest[e * DIM + c] + stretched + (W->offsets ? W->offsets[last] - W->offsets[first] : 0);
    }
    most[TURN] = larger(dot(one, one) / dot(other, other), most[TURN]);
  }
  team_reduce(most, MOTIONS, MOTIONS);
  if (LEADER) EACH(k, MOTIONS) out[k] = most[k];
}

/* A sum in fixed point, which does not depend on the order of its terms. It holds up to 2^34 of some unit,
   to 2^-66 of it. */
struct Exact { long high, low; };

INLINE void add_exactly(Exact *sum, double x, double unit) {
  const double scaled = smaller(larger(x * (0x1p26 / unit), -0x1p60), 0x1p60), high = rint(scaled);
  sum->high += (long)high, sum->low += (long)rint((scaled - high) * 0x1p40);
}

INLINE void publish(Exact *shared, Exact own) {
  if (own.high) claim(&shared->high, own.high);
  if (own.low) claim(&shared->low, own.low);
}

INLINE double take_sum(Exact *sum, double unit) {
  const Exact whole = *sum;
  if (whole.high | whole.low) *sum = Exact{};
  return (whole.high + whole.low * 0x1p-40) * (unit * 0x1p-26);
}

/* The unit of a component of a load, of its squared frequency, and of an energy. */
INLINE double load_unit(const Groups *G, long c) {
  return !G->mesh->points ? 1 : G->k[0] * (c < DIM ? G->wall : G->nodes->inverse_mass[G->mesh->ends[0]]);
}
INLINE double energy_unit(const Groups *G) { return load_unit(G, 0) * G->wall; }

/* The tree of boxes is flat: each box holds FAN that follow each other on the level below, and the lowest are
   the leaves. A direction whose cosine with a leaf's axis is above the limit faces none of its facets. */
enum { FAN = 8, MOST_LEVELS = 12 };
struct Box { double low[DIM], high[DIM]; };
struct Cone { double axis[DIM], limit; };

struct Tallies { long groups, slots; Exact stored, dissipated; double travel; };

/* The parts of the workspace. The slots take what the others leave. */
struct Workspace {
  Group *groups;
  Tallies *tallies;
  Exact *loads;
  Cone *cones;
  Box *boxes;
  Slot *slots;
};

INLINE Workspace workspace_of(const Groups *G) {
  Workspace W;
  W.groups = (Group *)G->space, W.tallies = (Tallies *)(W.groups + G->mesh->points), W.loads = (Exact *)(W.tallies + 1);
  W.cones = (Cone *)(W.loads + G->nodes->total * (DIM + 1)), W.boxes = (Box *)(W.cones + G->mesh->leaves);
  W.slots = (Slot *)(W.boxes + G->mesh->leaves + G->mesh->leaves / (FAN - 1) + MOST_LEVELS);
  return W;
}

struct Tree { int top; long start[MOST_LEVELS + 1]; };

INLINE void enclose(Box *box, const double *low, const double *high) {
  AXES(c) box->low[c] = smaller(low[c], box->low[c]), box->high[c] = larger(high[c], box->high[c]);
}

INLINE Box empty_box(void) {
  Box box;
  AXES(c) box.low[c] = INFINITY, box.high[c] = -INFINITY;
  return box;
}

INLINE void unit_normal(const Mesh *M, long facet, const double *x, double *n) {
  facet_normal(M->facets + facet * DIM, x, n), normalise(n);
}

/* A barrier of the team. */
static Tree fit_tree(const Mesh *M, const double *x, const Workspace &W) {
  Tree T = {0, {0, M->leaves}};
  IN_PARALLEL(leaf, M->leaves) {
    Box box = empty_box();
    Cone cone = {};
    double normal[DIM], spread = 1;
    for (long f = M->first[leaf]; f < M->first[leaf + 1]; f++) {
      AXES(i) enclose(&box, x + M->facets[f * DIM + i] * (long)DIM, x + M->facets[f * DIM + i] * (long)DIM);
      unit_normal(M, f, x, normal);
      AXES(c) cone.axis[c] += normal[c];
    }
    normalise(cone.axis);
    for (long f = M->first[leaf]; f < M->first[leaf + 1]; f++)
      unit_normal(M, f, x, normal), spread = smaller(dot(normal, cone.axis), spread);
    cone.limit = cone_limit(spread), W.boxes[leaf] = box, W.cones[leaf] = cone;
  }
  for (long count = M->leaves; team_sync(), count > 1; T.top++) {
    const long below = T.start[T.top], first = T.start[T.top + 1];
    count = (count + FAN - 1) / FAN, T.start[T.top + 2] = first + count;
    IN_PARALLEL(i, count) {
      Box box = empty_box();
      for (long k = below + i * FAN; k < below + (i + 1) * FAN && k < first; k++) enclose(&box, W.boxes[k].low, W.boxes[k].high);
      W.boxes[first + i] = box;
    }
  }
  return T;
}

/* Give `found` each pair of a point, in the order of the facets. */
template <class Found> INLINE void visit_pairs(const Contact *C, const Tree &T, const Workspace &W, long p, Found found) {
  const Groups *G = C->groups;
  const Mesh *M = G->mesh;
  const double *x = G->anchor, reach = C->slack + G->depths[p], radius = reach + C->skin;
  double at[DIM], direction[DIM], gap[DIM], normal[DIM];
  point_at(M, p, x, at), point_normal(M, p, x, direction);
  for (long level = T.top, i = 0;;) {
    int near = T.start[level] + i < T.start[level + 1];
    if (near) {
      const Box *box = W.boxes + T.start[level] + i;
      AXES(c) gap[c] = larger(larger(box->low[c] - at[c], at[c] - box->high[c]), 0);
      near = dot(gap, gap) <= radius * radius;
    }
    if (near && level) {
      level--, i *= FAN;
      continue;
    }
    if (near && dot(direction, W.cones[i].axis) <= W.cones[i].limit) for (long f = M->first[i]; f < M->first[i + 1]; f++) {
      unit_normal(M, f, x, normal);
      const double cosine = dot(direction, normal);
      if (!(cosine <= MAY_FACE)) continue;
      const int within = nearest_one(M->facets + f * DIM, x, at, gap);
      const double needed = margin_of(within, -dot(gap, normal), sqrt(dot(gap, gap)), reach);
      if (needed <= C->skin && !related(M, p, M->facets + f * DIM, x, G->nodes->X, G->wall, 0))
        found(Pair{(int32_t)p, (int32_t)f, (float)(needed - 1e-6 * radius), (float)cosine});
    }
    for (; level < T.top && i % FAN == FAN - 1; level++) i /= FAN;
    if (level == T.top) return;
    i++;
  }
}

/* The groups and their slots lie in any order, which no result depends on. */
TEAM void find_pairs(Contact *C) {
  Groups *G = C->groups;
  const Mesh *M = G->mesh;
  Nodes *N = G->nodes;
  const Workspace W = workspace_of(G);
  const long fixed = (char *)W.slots - (char *)G->space, room = (G->room - fixed) / (long)sizeof(Slot);
  if (fixed > G->room) {
    if (LEADER) G->needed = fixed + 2 * M->points * sizeof(Slot);
    return;
  }
  if (LEADER) *W.tallies = Tallies{};
  IN_PARALLEL(i, N->total * (DIM + 1)) W.loads[i] = Exact{};
  IN_PARALLEL(n, N->count) N->rows[n] = -1;
  const Tree T = fit_tree(M, G->anchor, W);
  const auto use = [&](int32_t node) { if (node < N->count) N->rows[node] = node; };
  IN_PARALLEL(i, C->ghosts->nodes) use(C->ghosts->node[i]);
  double least = INFINITY;
  IN_PARALLEL(p, M->points) {
    long count = 0;
    visit_pairs(C, T, W, p, [&](const Pair &) { count++; });
    if (count > MOST_PAIRS) count = 0; /* The motion is absurd, and the driver reports that. */
    if (!count && !(G->depths[p] > 0)) continue;
    const long first = claim(&W.tallies->slots, count);
    if (first + count > room) continue;
    Group R = {};
    seat_point(G, &R, 0, p), open_group(&R, first, count, 1, G->depths[p] > 0);
    Slot *slot = W.slots + first;
    if (count) visit_pairs(C, T, W, p, [&](const Pair &P) {
      seat_pair(M, &R, slot++, 0, &P);
      AXES(i) use(M->facets[P.facet * (long)DIM + i]);
    });
    for (long k = M->start[p]; k < M->start[p + 1]; k++) AXES(i) use(M->facets[M->own[k] * (long)DIM + i]);
    W.groups[claim(&W.tallies->groups, 1)] = R, least = smaller(R.expiry, least);
  }
  least = -team_max(-least);
  if (!LEADER) return;
  G->needed = fixed + W.tallies->slots * sizeof(Slot), G->count = W.tallies->groups, N->listed = N->count;
  C->gap = larger(least, 0), C->unlisted = G->needed > G->room;
}

INLINE void add_load(const Groups *G, const Nodes *, long node, const double *load) {
  Exact *sums = workspace_of(G).loads + node * (DIM + 1);
  EACH(c, DIM + 1) {
    Exact own = {};
    add_exactly(&own, load[c], load_unit(G, c)), publish(sums + c, own);
  }
}

/* The whole surface is one patch of kernels/patches.h. */
TEAM void touch(const Contact *C, const Stage *stage, const double *old, double *new, Totals *result) {
  const Groups *G = C->groups;
  const Nodes nodes = *G->nodes, *N = &nodes;
  const Workspace W = workspace_of(G);
  const auto listed = [&](long n) { return n >= N->count || N->rows[n] >= 0; };
  double ends[2 * DIM], span[DIM], travel = W.tallies->travel + C->unseen;
  UNROLL EACH(k, 2 * DIM) ends[k] = -INFINITY;
  IN_PARALLEL(n, N->total) if (listed(n)) AXES(c) {
    const double move = N->x[n * DIM + c] - N->before[n * DIM + c];
    ends[c] = larger(move, ends[c]), ends[DIM + c] = larger(-move, ends[DIM + c]);
  }
  team_reduce(ends, 2 * DIM, 2 * DIM);
  AXES(c) span[c] = larger(ends[c] + ends[DIM + c], 0);
  travel += sqrt(dot(span, span));

  const Rubbing law = {C->delay, stage->time, stage->uv};
  const double unit = energy_unit(G);
  double worst[2] = {0, 0};
  Exact stored = {}, dissipated = {};
  IN_PARALLEL(g, G->count) {
    Sight seen[MOST_SIGHTS];
    Totals own = {0};
    touch_group(C, N, W.groups + g, W.slots, seen, travel, law, old, new, &own);
    add_exactly(&stored, own.stored, unit), add_exactly(&dissipated, own.dissipated, unit);
    worst[0] = larger(own.deepest, worst[0]), worst[1] = larger(own.lost, worst[1]);
  }
  publish(&W.tallies->stored, stored), publish(&W.tallies->dissipated, dissipated);
  team_reduce(worst, 2, 2);
  IN_PARALLEL(i, N->total * (DIM + 1))
    if (listed(i / (DIM + 1))) N->loads[i] = take_sum(W.loads + i, load_unit(G, i % (DIM + 1)));
  if (!LEADER) return;
  W.tallies->travel = travel;
  result->deepest = larger(worst[0], result->deepest), result->lost = larger(worst[1], result->lost);
  result->stored = take_sum(&W.tallies->stored, unit), result->dissipated += take_sum(&W.tallies->dissipated, unit);
}

TEAM void list_forces(const Contact *C, Totals *totals, long *length, int64_t *entries, double *forces) {
  scatter(C->groups->nodes, length, entries, forces, totals);
}
