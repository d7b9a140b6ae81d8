/* The data of a rank's tiles, and the two halves of an element's work: gradients and forces.

   The generator defines DIM, NODES and POINTS (of an element), VISCOUS, IMPERFECT, PLANE_STRESS, and
   the pointwise functions law_stress, law_measure, and so on. FOR_LAW(law, f, ...) calls f with the
   law's number as a constant, so that each law gets a loop of its own. */

/* Whether the only element is the reference element, as in element_lanes.c. */
#ifndef REFERENCE
#define REFERENCE 0
#endif

#if NODES * POINTS <= 20
#define UNROLL_POINTS UNROLL
#else
#define UNROLL_POINTS _Pragma("GCC unroll 1")
#endif

/* The elements of one region under one law. Its data for a block start with the lanes' weights:
   1 where the tile has this law in this region, and 0 in the other lanes, which are called idle.
   A block's history for the region starts at `history`, with a mark for each element that has
   yielded. Then each point has `width` entries. */
typedef struct { long law, first, last, data, history, width; } Term;

/* The histories that a call reads and writes, as [block][history_count]. They may be the same.
   Those of a REFERENCE element are copies, whose originals start at `source` and `target`. */
typedef struct { const vec *old; vec *new; double dt; const void *source, *target; } Past;

#if IMPERFECT
typedef vec Mode;
#else
typedef double Mode;
#endif

typedef struct {
  long blocks, nodes, elements, term_count, data_count;
  const Term *terms;
  const int32_t *connectivity; /* [element][NODES] */
  const double *gradients;     /* [element][POINTS][NODES][DIM] */
  const double *weights;       /* [element][POINTS] */
  const double *spacing;       /* [element] */
  const int64_t *pattern;      /* [block]: which row of the next three it uses */
  const vec *data;             /* [pattern][data_count] */
  const vec *inverse_mass;     /* [pattern][node] */
  const int64_t *users;        /* [pattern][term]: whether NONE, SOME or ALL tiles have the term */
  vec *scratch;                /* [2][node][DIM], and [3][node] for averages over nodes */
  const vec *imperfection;     /* [block][element][POINTS][DIM * DIM + 1] */
  const Mode *modes;           /* [element][POINTS][MODES], by block if the tiles are imperfect */
  Past *past;
  long history_count, block;
  const double *inverses;      /* [element][POINTS][DIM][DIM]: of the Jacobians of hexahedra with 8 points */
} Tiles;

/* An imperfect tile is the cell mapped by a stress-free deformation F0. Each of its points has the
   inverse of F0, which turns gradients in the cell into gradients in the tile, and its own volume.
   Imperfect hexahedra with 8 points have the gradients of the reference element instead of the cell's,
   and their F0 starts from there. That saves them a product. */
#define INVERSE_F0(T, e, q) (T->imperfection + ((e) * POINTS + (q)) * (DIM * DIM + 1))
#if IMPERFECT
#define WEIGHT(T, e, q) INVERSE_F0(T, e, q)[DIM * DIM]
#else
#define WEIGHT(T, e, q) T->weights[(e) * POINTS + (q)]
#endif

/* The number of an element's node. */
#define NODE(T, e, n) (REFERENCE ? (n) : T->connectivity[(e) * NODES + (n)])

/* The same tiles, with the arrays by block starting at one block. */
INLINE Tiles at_block(const Tiles *T, long block) {
  Tiles B = *T;
  if (IMPERFECT) B.imperfection = INVERSE_F0(T, block * T->elements, 0);
  if (IMPERFECT) B.modes += block * T->elements * POINTS * MODES;
  B.block = block;
  return B;
}

/* Ask for some vectors of the imperfect tiles' geometry, which a large body does not keep in cache. */
INLINE void expect_geometry(const void *start, const long count) {
  if (IMPERFECT && !REFERENCE) prefetch(start, count);
}

/* A = A G, or A = A transpose(G). */
INLINE void times(vec *A, const vec *G, const int transposed) {
  UNROLL EACH(i, DIM) {
    vec row[DIM] = {0};
    UNROLL EACH(k, DIM) UNROLL EACH(j, DIM)
      row[j] += A[i * DIM + k] * G[transposed ? j * DIM + k : k * DIM + j];
    UNROLL EACH(j, DIM) A[i * DIM + j] = row[j];
  }
}

enum { NONE, SOME, ALL };

typedef struct { vec lowest_J, viscous_power, plastic_work, viscous_work, fracture_work; bits broken; } Watch;

#define USERS(T, block) T->users[T->pattern[block] * T->term_count + (term - T->terms)]

#define EACH_TERM(T, block)                                                       \
  for (const Tiles here = at_block(T, block), *B = &here; B; B = 0)               \
  for (const Term *term = T->terms; term < T->terms + T->term_count; term++)      \
    for (const vec *c = T->data + T->pattern[block] * T->data_count + term->data; \
         c && USERS(T, block) != NONE; c = 0)

/* A law may be undefined at the strain of a tile that has another law, and a weight of 0 does not
   remove a NaN. So a term reads a copy of the nodal values in which its idle lanes are at rest. */
static const vec *with_idle_at_rest(const Tiles *T, const vec *c, const vec *values, long slot) {
  vec *copy = T->scratch + slot * T->nodes * DIM;
  const bits active = c[0] != 0;
  EACH(i, T->nodes * DIM) copy[i] = (vec)(active & (bits)values[i]);
  return copy;
}

#define OWN(block, values, slot) \
  (USERS(T, block) == ALL ? values : with_idle_at_rest(T, c, values, slot))

INLINE void gradient(const Tiles *T, long e, long q, const vec *u, double diagonal, vec *H) {
  const double *g = T->gradients + (e * POINTS + q) * NODES * DIM;
  UNROLL EACH(i, DIM) UNROLL EACH(j, DIM) H[i * DIM + j] = u[NODE(T, e, 0) * DIM + i] * g[j];
  UNROLL EACH(n, NODES - 1) UNROLL EACH(i, DIM) UNROLL EACH(j, DIM)
    H[i * DIM + j] += u[NODE(T, e, n + 1) * DIM + i] * g[(n + 1) * DIM + j];
  if (IMPERFECT) times(H, INVERSE_F0(T, e, q), 0);
  expect_geometry(INVERSE_F0(T, e + GROUPED, q), DIM * DIM + 1);
  if (diagonal) UNROLL EACH(i, DIM) H[i * DIM + i] += diagonal;
}

/* The nodes whose sums are kept in registers together, if an element has many points. They share
   each load of a stress, and enough sums are under way to hide the time that an addition takes. */
#define SUMS (LANES == 8 ? 24 : 12)
#define PASSES ((NODES * DIM + SUMS - 1) / SUMS)
#define TOGETHER ((NODES + PASSES - 1) / PASSES)

/* Subtract the nodal forces of an element's weighted stresses. */
INLINE void scatter(const Tiles *T, long e, vec P[POINTS][DIM * DIM], vec *restrict f) {
  const double *g = T->gradients + e * POINTS * NODES * DIM;
  __asm__("" : "+r"(g)); /* Load the gradients again: keeping them all would spill. */
  if (POINTS <= 4) UNROLL_POINTS EACH(n, NODES) {
    vec *target = f + NODE(T, e, n) * DIM, sum[DIM];
    UNROLL EACH(i, DIM) sum[i] = target[i];
    UNROLL EACH(q, POINTS) UNROLL EACH(j, DIM) UNROLL EACH(i, DIM)
      sum[i] -= P[q][i * DIM + j] * g[(q * NODES + n) * DIM + j];
    UNROLL EACH(i, DIM) target[i] = sum[i];
  }
  else UNROLL for (long first = 0; first < NODES; first += TOGETHER) {
    const long count = NODES - first < TOGETHER ? NODES - first : TOGETHER;
    vec sum[TOGETHER][DIM] = {0};
    UNROLL_POINTS EACH(q, POINTS) UNROLL EACH(j, DIM) UNROLL EACH(n, count) UNROLL EACH(i, DIM)
      sum[n][i] += P[q][i * DIM + j] * g[(q * NODES + first + n) * DIM + j];
    UNROLL EACH(n, count) UNROLL EACH(i, DIM) f[NODE(T, e, first + n) * DIM + i] -= sum[n][i];
  }
}

/* Take note of a point's det F, and of its weighted power of viscosity. */
INLINE void watch_point(Watch *seen, vec J, vec power) {
  seen->lowest_J = v_min(J, seen->lowest_J);
  seen->broken |= J != J;
  if (VISCOUS || HAS_POWER) seen->viscous_power += power;
}
