/* The quadrature points on a GPU, where a thread takes one point of one tile. It follows kernels/update.c.

   The arrays keep the CPU's layout, with STRIDE tiles side by side. So neighbouring threads take the same
   point in neighbouring tiles, or else in neighbouring elements. The points of an element meet in their
   block's shared memory. */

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
constexpr bool any_breaks(int law = 0) { return law < 64 && (BREAKS(law) || any_breaks(law + 1)); }
constexpr bool PROJECTS = any_projected(), AVERAGES = PROJECTS && !MODES, CRACKS = any_breaks();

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

/* Where an entry of a tile's history is. `mark_at` and its like count from the block of the `Tiles`, which is 0. */
INLINE long stored_at(const Tiles *T, const Site &s, long entry) {
  return (s.block * T->history_count + entry) * STRIDE + s.lane;
}

INLINE long crack_entry(const Tiles *T, const Site &s, long k) { return stored_at(T, s, crack_at(T, s.term, s.element) + k); }

/* The mark of a point's element, or 0 unless its law breaks. */
INLINE double crack_mark(const Tiles *T, const Site &s, const double *history) {
  return s.term && BREAKS(s.term->law) ? history[stored_at(T, s, mark_at(T, s.term, s.element))] : 0;
}

/* A point's own dilatation. An element that has cracked lends an average over nodes the one that it had then. */
INLINE double own_swelling(const Tiles *T, const Site &s, const vec *F, const double *history) {
  if (!smooths(s)) return 0;
  if (!MODES && any(cracked(crack_mark(T, s, history)))) return history[crack_entry(T, s, LAST_SWELLING)];
  return swelling_at(s.term->law, F);
}

/* Before a loop over the points, if they average over nodes. */
INLINE void integrate_swelling(const Elements *E, const double *u, const double *history) {
  if (!AVERAGES) return;
  EACH_SITE(E->tiles, s) {
    Tensor F;
    if (smooths(s)) gradient_at(E->tiles, s, u, 1, F);
    offer(E, s, SWELLINGS, own_swelling(E->tiles, s, F, history) * s.weight);
    offer(E, s, VOLUMES, s.weight);
  }
  team_sync();
}

/* A point's motion, and the shift of its dilatation. */
struct Motion { Tensor F, rate; vec shift; };

/* A barrier of the block. */
INLINE Motion motion_at(const Elements *E, const Site &s, const double *u, const double *v, const double *history) {
  Motion m = {};
  if (s.term) gradient_at(E->tiles, s, u, 1, m.F);
  if (s.term && VISCOUS && v) gradient_at(E->tiles, s, v, 0, m.rate);
  if (!PROJECTS) return m;
  const double own = own_swelling(E->tiles, s, m.F, history);
  if (MODES) offer(E, s, SWELLINGS, own * s.weight);
  if (smooths(s)) m.shift = s.data[SMOOTHING * STRIDE] * (projection_at(E, s, SWELLINGS) - own);
  return m;
}

/* The histories of a point. They lie apart from the pointers to them, so that both can stay in registers. */
struct Histories { vec before[HISTORY + 1], after[HISTORY + 1], weights[WEIGHTS + 1]; };

/* A point with its own copies of all that its law reads, and its weighted stress. */
struct Local {
  vec c[CONSTANTS] = {}, mark = 0, strain = 0;
  Point p[1] = {};
  Tensor P = {};
  Histories &h;
  __forceinline__ Local(Histories &room) : h(room) { p->h = p->source = p->target = h.before, p->next = h.after, p->k = h.weights; }
};

INLINE void load_point(const int law, const Tiles *T, const Site &s, Motion &m, const double *history, Local &own) {
  Point *p = own.p;
  UNROLL EACH(i, CONSTANTS) own.c[i] = s.term->data + i < T->data_count ? s.data[i * STRIDE] : 0;
  UNROLL EACH(i, SIZE(law)) own.h.before[i] = history[stored_at(T, s, history_at(T, s.term, s.element, s.q) + i)];
  p->w = own.c[0] * s.weight, p->spacing = T->spacing[s.element], p->shift = m.shift;
  if (!BREAKS(law)) return;
  own.mark = crack_mark(T, s, history);
  weaken(own.mark, any(cracked(own.mark)) ? history[crack_entry(T, s, s.q)] : 0, m.F, m.rate, p);
}

/* Find a point's stress. With a new history, also advance and store that. */
INLINE void respond_at(const int law, const Tiles *T, const Site &s, Motion &m, const Past &past, Local &own) {
  load_point(law, T, s, m, past.old, own);
  Point *p = own.p;
  const vec per_time = past.dt > 0 ? 1 / past.dt : 0;
  if (SIZE(law) && past.new) {
    p->dt = past.dt;
    law_weights(law, 1, 0, 0, own.c, p, 0);
    settle(law, 1, 1, &m.F, &m.rate, own.c, p, per_time, &own.P);
    UNROLL EACH(i, SIZE(law)) past.new[stored_at(T, s, history_at(T, s.term, s.element, s.q) + i)] = own.strain = own.h.after[i];
  } else {
    if (SIZE(law)) settle(law, 1, 0, &m.F, &m.rate, own.c, p, per_time, &own.P);
    law_response(law, 1, &m.F, &m.rate, own.c, p, &own.P);
  }
}
