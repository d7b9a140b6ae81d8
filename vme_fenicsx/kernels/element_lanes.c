/* The loops of elements.c with an element in each lane, for tiles too few to fill the lanes.

   A group of LANES elements is copied into a block of one element. That block is the reference
   element, made imperfect by each lane's own map. The nodal arrays here have one lane. */

/* Each group has elements of one tile and one term. A short one repeats its last element. */
typedef struct {
  long count;   /* of its own elements */
  long width;   /* of a point's history */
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
  long tiles, tile_nodes;
  const double *inverse_mass; /* [pattern][node] */
  const int64_t *pattern;     /* [tile] */
} Lanes;

INLINE void gather_nodes(const int32_t *nodes, const double *values, vec *out) {
  UNROLL EACH(n, NODES) UNROLL EACH(c, DIM) {
    vec row;
    UNROLL EACH(l, LANES) row[l] = values[nodes[n * LANES + l] + c];
    out[n * DIM + c] = row;
  }
}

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

/* The first two components of a node are added as a pair. */
INLINE void add_forces(const int32_t *nodes, const vec *force, double *f) {
  typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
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

/* Copy a group's history into the block's, and return whether it or `new` has any. */
INLINE int gather_history(const Group *G, const double *old, const double *new, vec *history) {
  const long size = POINTS * G->width;
  int any = !G->waits;
  EACH(l, G->count) any |= (old[G->mark + l] != 0) | (new && new[G->mark + l] != 0);
  if (!any) return memset(history, 0, (1 + size) * sizeof(vec)), 0;
  if (G->count == LANES && size >= LANES) {
    memcpy(history, old + G->mark, sizeof(vec));
    EACH_SQUARE(k, size) {
      vec rows[LANES];
      UNROLL EACH(l, LANES) memcpy(rows + l, old + G->entries + l * size + k, sizeof(vec));
      transpose(rows);
      UNROLL EACH(l, LANES) history[1 + k + l] = rows[l];
    }
  } else EACH(l, LANES) {
    const long e = l < G->count ? l : G->count - 1;
    history[0][l] = old[G->mark + e];
    EACH(k, size) history[1 + k][l] = old[G->entries + e * size + k];
  }
  return 1;
}

INLINE void store_history(const Group *G, const vec *history, double *new) {
  const long size = POINTS * G->width;
  if (G->count == LANES && size >= LANES) {
    memcpy(new + G->mark, history, sizeof(vec));
    EACH_SQUARE(k, size) {
      vec rows[LANES];
      UNROLL EACH(l, LANES) rows[l] = history[1 + k + l];
      transpose(rows);
      UNROLL EACH(l, LANES) memcpy(new + G->entries + l * size + k, rows + l, sizeof(vec));
    }
  } else EACH(l, G->count) {
    new[G->mark + l] = history[0][l];
    EACH(k, size) new[G->entries + l * size + k] = history[1 + k][l];
  }
}

/* Subtract the internal force from f. With `new`, also advance the history by dt. */
static void subtract_groups(const Lanes *L, const double *u, double *f, const double *old,
                            double *new, double dt, double *report) {
  Watch watch = {splat(1)};
  *L->past = (Past){L->history, new ? L->history : 0, dt};
  EACH(g, L->blocks->blocks) {
    const Group *G = L->groups + g;
    const int32_t *nodes = L->nodes + g * NODES * LANES;
    vec own[NODES * DIM], force[NODES * DIM] = {0};
    gather_nodes(nodes, u, own);
    const int had = HISTORY && G->width && gather_history(G, old, new, L->history);
    if (HISTORY && G->width && new) L->past->source = old + G->entries, L->past->target = new + G->entries;
    block_force(L->blocks, g, own, own, force, &watch);
    add_forces(nodes, force, f);
    if (HISTORY && G->width && new && (had || any(L->history[0] != 0)))
      store_history(G, L->history, new);
  }
  write_report(&watch, report);
}

void lanes_force(const Lanes *L, const double *u, const double *load, double *f, const double *old,
                 double *report) {
  const unsigned mode = flush_begin();
  EACH(i, L->tiles * L->tile_nodes * DIM) f[i] = load ? load[i] : 0;
  subtract_groups(L, u, f, old, 0, 0, report);
  flush_end(mode);
}

/* As `sweep`, with the two histories last. */
void lanes_sweep(const Lanes *L, const double *u, const double *v, const double *a,
                 const double *earlier, const double *load, double *U, double *V, double *A,
                 const double *k, long shared, double *report, const double *old, double *new) {
  const unsigned mode = flush_begin();
  const double uv = k[0], ua = k[1], vv = k[2], va = k[3], kick = k[5], damping = k[6];
  const double ve = earlier ? k[4] : 0, *e = earlier ? earlier : a;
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

/* Raise each element's entry of `largest` to the first result of law_stiffening. */
void lanes_stiffening(const Lanes *L, const double *u, const double *old, double *largest) {
  const unsigned mode = flush_begin();
  const Tiles *T = L->blocks;
  *L->past = (Past){L->history, 0, 0};
  EACH(g, T->blocks) {
    const Group *G = L->groups + g;
    vec own[NODES * DIM], found[2] = {0};
    gather_nodes(L->nodes + g * NODES * LANES, u, own);
    if (HISTORY && G->width) gather_history(G, old, 0, L->history);
    EACH_TERM(T, g) FOR_LAW(term->law, stiffen, B, term, c, own, own, found);
    EACH(l, G->count) if (found[0][l] > largest[G->element + l]) largest[G->element + l] = found[0][l];
  }
  flush_end(mode);
}
