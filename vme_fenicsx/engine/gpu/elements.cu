/* A GPU's loops for kernels/elements.c. A thread takes one quadrature point of one tile.

   The arrays keep the CPU's layout, with STRIDE tiles side by side. So neighbouring threads take the same
   point in neighbouring tiles, or else in neighbouring elements. The points of an element meet in their
   block's shared memory. Each element's forces are stored, and then added up by node in a fixed order. */

typedef struct {
  const Tiles *tiles;
  const int64_t *start;    /* [node + 1]: its range in `corners` */
  const int32_t *corners;  /* Each is an element times NODES, plus the node's place in it. */
  Scratch *forces;         /* [block][element][NODES][DIM][lane] */
  Scratch *integrals;      /* [3][block][element][lane], for averages over nodes */
} Elements;

/* The elements, each of one tile, that a block of threads takes at once. */
constexpr int FITTING = THREADS / POINTS, COLUMNS = FITTING < STRIDE ? FITTING : FITTING / STRIDE * STRIDE;

constexpr bool any_projected(int law = 0) { return law < 64 && (PROJECTED(law) || any_projected(law + 1)); }
constexpr bool PROJECTS = any_projected(), AVERAGES = PROJECTS && !MODES;

/* The rows of the shared memory, and those of `integrals`. */
enum { SWELLINGS, MEANS, VOLUMES, STRAINS = VOLUMES, STRESSES };

/* A thread's point. It has no term if it is idle. */
struct Site {
  long block, element, lane, index;
  int q, column;
  const Term *term;
  const double *data;
  double weight;
};

INLINE long site_count(const Tiles *T) { return T->blocks * T->elements * STRIDE; }

/* The inverse of F0 at a point, and after it the volume. */
INLINE const double *geometry_of(const Tiles *T, const Site &s) {
  return T->imperfection + ((s.block * T->elements + s.element) * POINTS + s.q) * (DIM * DIM + 1) * STRIDE + s.lane;
}

INLINE void times_inverse(const Tiles *T, const Site &s, vec *A, const int transposed) {
  if (!IMPERFECT) return;
  Tensor G;
  UNROLL EACH(k, DIM * DIM) G[k] = geometry_of(T, s)[k * STRIDE];
  times(A, G, transposed);
}

INLINE Site site_at(const Tiles *T, long first) {
  Site s = {};
  s.q = THREAD / COLUMNS, s.column = THREAD % COLUMNS, s.index = first + s.column;
  const unsigned row = s.index / STRIDE, elements = T->elements;
  s.lane = s.index % STRIDE, s.element = row % elements, s.block = row / elements;
  if (s.q >= POINTS || s.block >= T->blocks) return s;
  const double *data = T->data + T->pattern[s.block] * T->data_count * STRIDE + s.lane;
  for (const Term *term = T->terms; term < T->terms + T->term_count; term++)
    if (term->first <= s.element && s.element < term->last && data[term->data * STRIDE] != 0)
      s.term = term, s.data = data + term->data * STRIDE;
  s.weight = IMPERFECT ? geometry_of(T, s)[DIM * DIM * STRIDE] : T->weights[s.element * POINTS + s.q];
  return s;
}

/* All threads of a block take each turn, so it may hold barriers of the block. */
#define EACH_SITE(T, s)                                                                                          \
  for (long first = BLOCK * COLUMNS; first < site_count(T); first += SHARED.blocks * COLUMNS, __syncthreads()) \
    if (const Site s = site_at(T, first); true)

INLINE void gradient_at(const Tiles *T, const Site &s, const double *u, double diagonal, vec *H) {
  const double *g = T->gradients + (s.element * POINTS + s.q) * NODES * DIM;
  u += s.block * T->nodes * DIM * STRIDE + s.lane;
  UNROLL EACH(k, DIM * DIM) H[k] = 0;
  UNROLL EACH(n, NODES) {
    const double *value = u + T->connectivity[s.element * NODES + n] * (long)(DIM * STRIDE);
    UNROLL EACH(i, DIM) UNROLL EACH(j, DIM) H[i * DIM + j] += value[i * STRIDE] * g[n * DIM + j];
  }
  times_inverse(T, s, H, 0);
  UNROLL EACH(i, DIM) H[i * DIM + i] += diagonal;
}

/* What the other points of its element have put in a row of the shared memory. */
#define AT_POINT(row, s, q) SHARED.values[row][(q) * COLUMNS + (s).column]

INLINE double element_sum(int row, const Site &s) {
  double sum = 0;
  UNROLL EACH(q, POINTS) sum += AT_POINT(row, s, q);
  return sum;
}

INLINE int smooths(const Site &s) { return s.term && PROJECTED(s.term->law); }

/* The projection of kernels/smoothing.c at a point: within its element from a row of the shared memory, or
   else over the nodes from that row of the integrals. */
INLINE double projection_at(const Elements *E, const Site &s, int row) {
  const Tiles *T = E->tiles;
  double sum = 0;
  if (MODES) {
    const long stride = IMPERFECT ? STRIDE : 1, place = IMPERFECT ? s.block * T->elements + s.element : s.element;
    const double *modes = T->modes + place * POINTS * MODES * stride + (IMPERFECT ? s.lane : 0);
    UNROLL for (int m = 0; m < MODES; m++) {
      double moment = 0;
      UNROLL EACH(q, POINTS) moment += AT_POINT(row, s, q) * modes[(q * MODES + m) * stride];
      sum += moment * modes[(s.q * MODES + m) * stride];
    }
    return sum;
  }
  const double *integrals = E->integrals + s.block * T->elements * STRIDE + s.lane;
  EACH(n, NODES) {
    const long node = T->connectivity[s.element * NODES + n];
    double total = 0, volume = 0;
    for (long k = E->start[node]; k < E->start[node + 1]; k++) {
      const long e = E->corners[k] / NODES;
      if (e < s.term->first || e >= s.term->last) continue;
      total += integrals[row * site_count(T) + e * STRIDE], volume += integrals[VOLUMES * site_count(T) + e * STRIDE];
    }
    sum += total / volume;
  }
  return sum * (1. / NODES);
}

/* Offer a weighted value to the other points of the element. A barrier of the block. */
INLINE void offer(const Elements *E, const Site &s, int row, double weighted) {
  SHARED.values[row][THREAD] = weighted;
  __syncthreads();
  if (AVERAGES && smooths(s) && !s.q) E->integrals[row * site_count(E->tiles) + s.index] = element_sum(row, s);
}

/* Before a loop over the points, if they average over nodes. */
INLINE void integrate_swelling(const Elements *E, const double *u) {
  if (!AVERAGES) return;
  EACH_SITE(E->tiles, s) {
    Tensor F;
    if (smooths(s)) gradient_at(E->tiles, s, u, 1, F);
    offer(E, s, SWELLINGS, smooths(s) ? swelling_at(s.term->law, F) * s.weight : 0);
    offer(E, s, VOLUMES, s.weight);
  }
  team_sync();
}

/* A point's motion, and the shift of its dilatation. */
struct Motion { Tensor F, rate; vec shift; };

/* A barrier of the block. */
INLINE Motion motion_at(const Elements *E, const Site &s, const double *u, const double *v) {
  Motion m = {};
  if (s.term) gradient_at(E->tiles, s, u, 1, m.F);
  if (s.term && VISCOUS && v) gradient_at(E->tiles, s, v, 0, m.rate);
  if (!PROJECTS) return m;
  const double own = smooths(s) ? swelling_at(s.term->law, m.F) : 0;
  if (MODES) offer(E, s, SWELLINGS, own * s.weight);
  if (smooths(s)) m.shift = s.data[SMOOTHING * STRIDE] * (projection_at(E, s, SWELLINGS) - own);
  return m;
}

/* A point with its own copies of all that its law reads. */
struct Local { vec c[CONSTANTS], before[HISTORY + 1], weights[WEIGHTS + 1]; };

/* Where an entry of a tile's history is. `mark_at` and `history_at` count from the first block. */
INLINE long stored_at(const Tiles *T, const Site &s, long entry) {
  return (s.block * T->history_count + entry) * STRIDE + s.lane;
}

INLINE void load_point(const int law, const Tiles *T, const Site &s, const Motion &m, const double *history,
                       Local &own, Point *p) {
  UNROLL EACH(i, CONSTANTS) own.c[i] = s.term->data + i < T->data_count ? s.data[i * STRIDE] : 0;
  UNROLL EACH(i, SIZE(law)) own.before[i] = history[stored_at(T, s, history_at(T, s.term, s.element, s.q) + i)];
  p->h = p->source = p->target = own.before, p->next = p->own, p->k = own.weights;
  p->w = own.c[0] * s.weight, p->spacing = T->spacing[s.element], p->shift = m.shift;
}

/* What a point's law has given beside its stress. */
struct Response { Tensor P; vec mean, strain; };

INLINE void respond_at(const int law, const Tiles *T, const Site &s, Motion &m, const Past &past, Response &r, Watch *seen) {
  Local own;
  Point p[1];
  load_point(law, T, s, m, past.old, own, p);
  const vec per_time = past.dt > 0 ? 1 / past.dt : 0;
  if (SIZE(law) && past.new) {
    p->dt = past.dt;
    law_weights(law, 1, 0, 0, own.c, p, 0);
    settle(law, 1, 1, &m.F, &m.rate, own.c, p, per_time, &r.P);
    UNROLL EACH(i, SIZE(law)) past.new[stored_at(T, s, history_at(T, s.term, s.element, s.q) + i)] = r.strain = p->next[i];
    if (PLASTIC(law)) seen->plastic_work += p->work;
    else seen->viscous_work += p->work;
  } else {
    if (SIZE(law)) settle(law, 1, 0, &m.F, &m.rate, own.c, p, per_time, &r.P);
    law_response(law, 1, &m.F, &m.rate, own.c, p, &r.P);
  }
  if (PROJECTED(law)) r.mean = p->mean;
  watch_point(seen, p->J, p->power);
}

/* Turn the points' weighted stresses into their elements' forces, or add to those. A barrier of the block. */
INLINE void store_forces(const Elements *E, const Site &s, vec *P, const int adds) {
  const Tiles *T = E->tiles;
  if (s.term) times_inverse(T, s, P, 1);
  UNROLL EACH(k, DIM * DIM) SHARED.values[STRESSES + k][THREAD] = P[k];
  __syncthreads();
  if (s.q >= POINTS || s.block >= T->blocks) return;
  for (int n = s.q; n < NODES; n += POINTS) {
    const double *g = T->gradients + (s.element * POINTS * NODES + n) * DIM;
    double sum[DIM] = {0}, *force = E->forces + (s.index / STRIDE * NODES + n) * DIM * STRIDE + s.lane;
    UNROLL EACH(q, POINTS) UNROLL EACH(j, DIM) UNROLL EACH(i, DIM)
      sum[i] += AT_POINT(STRESSES + i * DIM + j, s, q) * g[q * NODES * DIM + j];
    UNROLL EACH(i, DIM) force[i * STRIDE] = adds ? force[i * STRIDE] + sum[i] : sum[i];
  }
}

/* Find the forces of all elements. A barrier of the team. */
static __noinline__ void find_forces(const Elements *elements, const double *u, const double *v, Past past, Report *report) {
  Tiles tiles = *elements->tiles, *T = &tiles;
  Elements own = *elements, *E = &own;
  tiles.block = 0, own.tiles = T;
  Watch seen = {1};
  integrate_swelling(E, u);
  EACH_SITE(T, s) {
    Motion m = motion_at(E, s, u, v);
    Response r = {};
    if (s.term) FOR_LAW(s.term->law, respond_at, T, s, m, past, r, &seen);
    if (HISTORY) SHARED.values[STRAINS][THREAD] = r.strain;
    if (PROJECTS) offer(E, s, MEANS, r.mean);
    if (smooths(s)) {
      const double projected = MODES ? projection_at(E, s, MEANS) * s.weight : 0;
      add_mean_stress(s.term->law, m.F, s.data[SMOOTHING * STRIDE] * (projected - r.mean), r.P);
    }
    store_forces(E, s, r.P, 0);
    if (past.new && s.term && !s.q && PLASTIC(s.term->law))
      past.new[stored_at(T, s, mark_at(T, s.term, s.element))] = element_sum(STRAINS, s);
  }
  if (AVERAGES) {
    team_sync();
    EACH_SITE(T, s) {
      Tensor F, P = {0};
      if (smooths(s)) {
        gradient_at(T, s, u, 1, F);
        add_mean_stress(s.term->law, F, s.data[SMOOTHING * STRIDE] * projection_at(E, s, MEANS) * s.weight, P);
      }
      store_forces(E, s, P, 1);
    }
  }
  double all[] = {any(seen.broken) ? INFINITY : -seen.lowest_J, seen.viscous_power, seen.plastic_work, seen.viscous_work};
  team_reduce(all, sizeof all / sizeof *all, 1);
  if (!LEADER) return;
  report->lowest_J = smaller(-all[0], report->lowest_J), report->viscous_power += all[1];
  report->plastic_work += all[2], report->viscous_work += all[3];
}

/* An entry of a nodal array. */
struct Entry { long block, node, rest; };

INLINE Entry entry_at(const Tiles *T, long i) {
  const unsigned row = i / (DIM * STRIDE), nodes = T->nodes;
  return Entry{row / nodes, row % nodes, i % (DIM * STRIDE)};
}

INLINE long entry_count(const Tiles *T) { return T->blocks * T->nodes * DIM * STRIDE; }

/* Where a node's mass is. */
INLINE long mass_at(const Tiles *T, const Entry &at) {
  return (T->pattern[at.block] * T->nodes + at.node) * STRIDE + at.rest % STRIDE;
}

INLINE double internal_force(const Elements *E, const Entry &at) {
  const double *forces = E->forces + at.block * E->tiles->elements * NODES * DIM * STRIDE + at.rest;
  double sum = 0;
  for (long k = E->start[at.node]; k < E->start[at.node + 1]; k++) sum += forces[E->corners[k] * (long)(DIM * STRIDE)];
  return sum;
}

TEAM void force(const Elements *E, const vec *u, const vec *v, const vec *load, vec *f, const vec *history,
                Report *report) {
  find_forces(E, u, v, Past{history}, report);
  IN_PARALLEL(i, entry_count(E->tiles)) f[i] = (load ? load[i] : 0) - internal_force(E, entry_at(E->tiles, i));
}

TEAM void sweep(const Elements *E, const Stage *stage, const vec *u, const vec *v, const vec *a, const vec *earlier,
                const vec *load, vec *U, vec *V, vec *A, const vec *old, vec *new, long shared, Report *report) {
  const Tiles *T = E->tiles;
  COEFFICIENTS(stage);
  IN_PARALLEL(i, entry_count(T)) {
    const double moved = u[i], speed = v[i], rate = a[i], before = earlier ? earlier[i] : 0;
    U[i] = moved + uv * speed + ua * rate, V[i] = vv * speed + va * rate + ve * before;
  }
  team_sync();
  find_forces(E, U, V, Past{old, new, uv}, report);
  IN_PARALLEL(i, entry_count(T)) {
    const Entry at = entry_at(T, i);
    const double force = (load ? load[i] : 0) - internal_force(E, at);
    if (at.node < shared) A[i] = force;
    else {
      const double rate = force * T->inverse_mass[mass_at(T, at)], speed = V[i] + kick * rate;
      V[i] = speed, A[i] = rate - damping * speed;
    }
  }
}

/* The results of `law_stiffening` or of `law_measure`, at a point whose history does not change. */
INLINE void evaluate_at(const int law, const int measures, const Tiles *T, const Site &s, Motion &m,
                        const double *history, vec *out) {
  Local own;
  Point p[1];
  load_point(law, T, s, m, history, own, p);
  if (SIZE(law)) settle(law, 1, 0, &m.F, 0, own.c, p, 0, 0);
  if (measures) law_measure(law, m.F, m.F, own.c, 0, p->w, p, out);
  else law_stiffening(law, m.F, m.rate, own.c, p->spacing, own.c[0], p, out);
}

template <class Use> INLINE void evaluate(const int measures, const Elements *E, const vec *u, const vec *v,
                                          const vec *history, Use use) {
  Tiles tiles = *E->tiles, *T = &tiles;
  tiles.block = 0;
  integrate_swelling(E, u);
  EACH_SITE(T, s) {
    Motion m = motion_at(E, s, u, v);
    vec out[MEASURES] = {0};
    if (!s.term) continue;
    FOR_LAW(s.term->law, evaluate_at, measures, T, s, m, history, out);
    use(s, out);
  }
}

TEAM void stiffening(const Elements *E, const vec *u, const vec *v, const vec *history, double factor, Scratch *unused,
                     double *rows) {
  const long elements = E->tiles->elements;
  IN_PARALLEL(i, 2 * elements) rows[i] = 0;
  team_sync();
  evaluate(0, E, u, v, history, [&](const Site &s, const vec *out) {
    raise_to(rows + s.element, factor * out[0]);
    if (VISCOUS) raise_to(rows + elements + s.element, out[1]);
  });
}

/* Only the totals of these two are used in a program, so the first tile gets those of all. */
TEAM void energy(const Elements *E, const vec *u, const vec *history, vec *sums) {
  double all[2] = {0, 0};
  evaluate(1, E, u, 0, history, [&](const Site &, const vec *out) { all[0] = larger(out[1], all[0]), all[1] += out[0]; });
  team_reduce(all, 2, 1);
  if (LEADER && E->tiles->blocks) sums[0] = all[1], sums[STRIDE] = all[0];
}

TEAM void kinetic_energy(const Elements *E, const vec *mass, const vec *v, vec *sums) {
  const Tiles *T = E->tiles;
  double sum = 0;
  IN_PARALLEL(i, entry_count(T)) sum += mass[mass_at(T, entry_at(T, i))] * v[i] * v[i];
  sum = team_sum(sum);
  if (LEADER && T->blocks) sums[0] = sum / 2;
}

TEAM void compression_rate(const Elements *E, const vec *u, const vec *v, const vec *history, double *most) {
  double largest = 0;
  EACH_SITE(E->tiles, s) if (s.term) {
    vec F[DIM * DIM], rate[DIM * DIM], out[1];
    gradient_at(E->tiles, s, u, 1, F), gradient_at(E->tiles, s, v, 0, rate);
    law_compression(0, F, rate, 0, 0, 0, 0, out);
    largest = larger(out[0], largest);
  }
  largest = team_max(largest);
  if (LEADER) *most = larger(largest, *most);
}
