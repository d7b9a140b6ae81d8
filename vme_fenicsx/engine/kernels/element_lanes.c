/* The loops of elements.c with an element in each lane, for tiles too few to fill the lanes.

   A group of LANES elements is copied into a block of one element. That block is the reference
   element, made imperfect by each lane's own map. The nodal arrays here have one lane. */

/* Each group has elements of one tile and one term. A short one repeats its last element. */
typedef struct {
  long count;   /* of its own elements */
  long width;   /* of a point's history */
  long crack;   /* the length of an element's history of its crack */
  long cracks;  /* where that of its first element starts, in a history */
  long waits;   /* whether its history stays zero until an element is marked as yielded */
  long mark;    /* of its first element, in a history */
  long entries; /* the first of that element's points, in a history */
  long element; /* its first, in the kernel's order */
} Group;

typedef struct {
  const Tiles *blocks;
  const Group *groups;
  const int32_t *nodes; /* [group][NODES][lane]: where each node starts in a nodal array */
  Past *past;
  vec *history;         /* room for one block's */
  long tiles, tile_nodes, elements;
  const double *inverse_mass; /* [pattern][node] */
  const int64_t *pattern;     /* [tile] */
  const Tiles *by_tile;       /* The same tiles with one in each block, as a GPU takes them. */
} Lanes;

/* The lanes of a and then of b that some numbers name. */
INLINE vec mix(vec a, vec b, bits from) {
#ifdef __clang__
  vec mixed;
  UNROLL EACH(l, LANES) mixed[l] = from[l] < LANES ? a[from[l]] : b[from[l] - LANES];
  return mixed;
#else
  return __builtin_shuffle(a, b, from);
#endif
}

INLINE void transpose(vec *rows) {
  bits lane;
  UNROLL EACH(l, LANES) lane[l] = l;
  UNROLL EACH(level, __builtin_ctz(LANES)) UNROLL EACH(i, LANES) {
    const long gap = 1 << level;
    if (i & gap) continue;
    const bits from = lane + (((lane & gap) != 0) & (LANES - gap));
    const vec a = rows[i], b = rows[i + gap];
    rows[i] = mix(a, b, from), rows[i + gap] = mix(a, b, from + gap);
  }
}

/* The first two components of a node are read and added as a pair. */
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

/* The pairs of LANES / 2 nodes, side by side. */
INLINE vec pairs(const double *values, const int32_t *nodes) {
#define PAIR(l) (*(const Pair *)(values + nodes[l]))
#define TWO(l) __builtin_shufflevector(PAIR(l), PAIR(l + 1), 0, 1, 2, 3)
#if LANES == 2 || (__GNUC__ < 12 && !defined(__clang__))
  vec all;
  UNROLL EACH(l, LANES) all[l] = PAIR(l / 2)[l % 2];
  return all;
#elif LANES == 4
  return TWO(0);
#else
  return __builtin_shufflevector(TWO(0), TWO(2), 0, 1, 2, 3, 4, 5, 6, 7);
#endif
}

INLINE void gather_nodes(const int32_t *nodes, const double *values, vec *out) {
  bits even;
  UNROLL EACH(l, LANES) even[l] = 2 * l;
  UNROLL EACH(n, NODES) {
    const int32_t *own = nodes + n * LANES;
    if (DIM > 1) {
      const vec low = pairs(values, own), high = pairs(values, own + LANES / 2);
      UNROLL EACH(c, 2) out[n * DIM + c] = mix(low, high, even + c);
    }
    if (DIM != 2) {
      vec last;
      UNROLL EACH(l, LANES) last[l] = values[own[l] + DIM - 1];
      out[n * DIM + DIM - 1] = last;
    }
  }
}

INLINE void add_forces(const int32_t *nodes, const vec *force, double *f) {
  bits lane;
  UNROLL EACH(l, LANES) lane[l] = l / 2 + l % 2 * LANES;
  vec paired[NODES][2];
  if (DIM > 1) UNROLL EACH(n, NODES) UNROLL EACH(half, 2)
    paired[n][half] = mix(force[n * DIM], force[n * DIM + 1], lane + half * LANES / 2);
  __asm__("" : : "r"(paired), "r"(force) : "memory"); /* Loads are cheaper than extractions. */
  UNROLL EACH(l, LANES) UNROLL EACH(n, NODES) {
    double *target = f + nodes[n * LANES + l];
    if (DIM > 1) *(Pair *)target += ((const Pair *)paired[n])[l];
    if (DIM != 2) target[DIM - 1] += force[n * DIM + DIM - 1][l];
  }
}

/* A loop over squares of LANES entries by LANES elements. The last may overlap the one before. */
#define EACH_SQUARE(k, size) \
  for (long next = 0, k = 0; next < size; next += LANES, k = next < size - LANES ? next : size - LANES)

/* Put `size` numbers of each of a group's elements in the lanes of some vectors. */
INLINE void gather_rows(const Group *G, long size, const double *values, vec *out) {
  if (G->count == LANES && size == 1) memcpy(out, values, sizeof(vec));
  else if (G->count == LANES && size >= LANES) EACH_SQUARE(k, size) {
    vec rows[LANES];
    UNROLL EACH(l, LANES) memcpy(rows + l, values + l * size + k, sizeof(vec));
    transpose(rows);
    UNROLL EACH(l, LANES) out[k + l] = rows[l];
  }
  else EACH(l, LANES) EACH(k, size) out[k][l] = values[(l < G->count ? l : G->count - 1) * size + k];
}

INLINE void store_rows(const Group *G, long size, const vec *own, double *values) {
  if (G->count == LANES && size == 1) memcpy(values, own, sizeof(vec));
  else if (G->count == LANES && size >= LANES) EACH_SQUARE(k, size) {
    vec rows[LANES];
    UNROLL EACH(l, LANES) rows[l] = own[k + l];
    transpose(rows);
    UNROLL EACH(l, LANES) memcpy(values + l * size + k, rows + l, sizeof(vec));
  }
  else EACH(l, G->count) EACH(k, size) values[l * size + k] = own[k][l];
}

/* Copy a group's history into the block's, and return whether it or `new` has any. */
INLINE int gather_history(const Group *G, const double *old, const double *new, vec *history) {
  const long size = POINTS * G->width;
  int some = !G->waits;
  EACH(l, G->count) some |= (old[G->mark + l] != 0) | (new && new[G->mark + l] != 0);
  if (!some) return memset(history, 0, (1 + size) * sizeof(vec)), 0;
  gather_rows(G, 1, old + G->mark, history), gather_rows(G, size, old + G->entries, history + 1);
  if (any(cracked(*history))) gather_rows(G, G->crack, old + G->cracks, history + 1 + size);
  return 1;
}

INLINE void store_history(const Group *G, const vec *history, double *new) {
  const long size = POINTS * G->width;
  store_rows(G, 1, history, new + G->mark), store_rows(G, size, history + 1, new + G->entries);
  if (any(cracked(*history))) store_rows(G, G->crack, history + 1 + size, new + G->cracks);
}

/* The groups of the term of group `first`. Moves `first` past them. */
INLINE void subtract_term(const int law, const Lanes *L, long *first, const double *u, double *f,
                          const double *old, double *new, Watch *watch) {
  const Tiles *T = L->blocks;
  const long number = T->pattern[*first];
  const Term term = {law, 0, 1, 0, 0, T->terms[number].width};
  const vec *c = T->data + number * T->data_count;
  Tiles B = *T;
  Watch seen = *watch;
  long g = *first;
  for (; g < T->blocks && T->pattern[g] == number; g++) {
    const Group *G = L->groups + g;
    const int32_t *nodes = L->nodes + g * NODES * LANES;
    const int remembers = (HISTORY && G->width) || BREAKS(law);
    vec own[NODES * DIM], force[NODES * DIM] = {0};
    gather_nodes(nodes, u, own);
    const int had = remembers && gather_history(G, old, new, L->history);
    if (remembers && new) L->past->source = old + G->entries, L->past->target = new + G->entries;
    B.imperfection = INVERSE_F0(T, g, 0), B.modes = T->modes + g * POINTS * MODES;
    subtract_force(law, &B, &term, c, own, own, force, &seen);
    add_forces(nodes, force, f);
    if (remembers && new && (had || any(L->history[0] != 0))) store_history(G, L->history, new);
  }
  *first = g, *watch = seen;
}

/* Subtract the internal force from f. With `new`, also advance the history by dt. */
static void subtract_groups(const Lanes *L, const double *u, double *f, const double *old,
                            double *new, double dt, Report *report) {
  const Tiles *T = L->blocks;
  Watch watch = {splat(1)};
  *L->past = (Past){L->history, new ? L->history : 0, dt};
  for (long g = 0; g < T->blocks;)
    FOR_LAW(T->terms[T->pattern[g]].law, subtract_term, L, &g, u, f, old, new, &watch);
  add_to_report(&watch, report);
}

/* These are as `force`, `sweep` and `stiffening` of elements.c. */
void lanes_force(const Lanes *L, const double *u, const double *v, const double *load, double *f,
                 const double *old, Report *report) {
  const unsigned mode = flush_begin();
  EACH(i, L->tiles * L->tile_nodes * DIM) f[i] = load ? load[i] : 0;
  subtract_groups(L, u, f, old, 0, 0, report);
  flush_end(mode);
}

void lanes_sweep(const Lanes *L, const Stage *stage, const double *u, const double *v, const double *a,
                 const double *earlier, const double *load, double *U, double *V, double *A,
                 const double *old, double *new, long shared, Report *report) {
  const unsigned mode = flush_begin();
  COEFFICIENTS(stage);
  const double *e = earlier ? earlier : a; /* Without it, ve is 0. */
  const long size = L->tiles * L->tile_nodes * DIM;
  _Pragma("GCC ivdep") EACH(i, size) {
    const double speed = v[i], rate = a[i], before = e[i];
    U[i] = u[i] + uv * speed + ua * rate, V[i] = vv * speed + va * rate + ve * before, A[i] = 0;
  }
  if (load) memcpy(A, load, size * sizeof(double));
  subtract_groups(L, U, A, old, new, uv, report);
  EACH(t, L->tiles) {
    const double *inverse_mass = L->inverse_mass + L->pattern[t] * L->tile_nodes;
    double *restrict speeds = V + t * L->tile_nodes * DIM, *restrict rates = A + t * L->tile_nodes * DIM;
    _Pragma("GCC ivdep") for (long n = shared; n < L->tile_nodes; n++) UNROLL EACH(c, DIM) {
      const double rate = rates[n * DIM + c] * inverse_mass[n], speed = speeds[n * DIM + c] + kick * rate;
      speeds[n * DIM + c] = speed, rates[n * DIM + c] = rate - damping * speed;
    }
  }
  flush_end(mode);
}

void lanes_stiffening(const Lanes *L, const double *u, const double *v, const double *old, double factor,
                      double *unused, double *rows) {
  const unsigned mode = flush_begin();
  const Tiles *T = L->blocks;
  *L->past = (Past){L->history, 0, 0};
  memset(rows, 0, 2 * L->elements * sizeof(double));
  EACH(g, T->blocks) {
    const Group *G = L->groups + g;
    vec own[NODES * DIM], found[2] = {0};
    gather_nodes(L->nodes + g * NODES * LANES, u, own);
    if (G->width || G->crack) gather_history(G, old, 0, L->history);
    EACH_TERM(T, g) FOR_LAW(term->law, stiffen, B, term, c, own, own, found);
    EACH(l, G->count) rows[G->element + l] = larger(factor * found[0][l], rows[G->element + l]);
  }
  flush_end(mode);
}
