/* The gradients and the forces of a whole element. Linear hexahedra take a shorter way.

   Along each of its own axes, such an element's slope is the same at both points, and is a blend of
   the differences along its four edges. So its gradients need only the inverse Jacobians, and half
   the operations. Bit k of a node's number is its side along axis k. A point's bits are reversed. */

#define TRILINEAR (DIM == 3 && NODES == 8 && POINTS == 8)
#define SERENDIPITY (DIM == 3 && NODES == 20 && POINTS == 8)
#if TRILINEAR || SERENDIPITY

/* The node or the point on one side along axis k. The bits of m give the sides along the others. */
INLINE long corner(long k, long m, long side, const int reversed) {
  const long axes[3] = {k, (k + 1) % 3, (k + 2) % 3}, sides[3] = {side, m & 1, m >> 1};
  long number = 0;
  UNROLL EACH(a, 3) number |= sides[a] << (reversed ? 2 - axes[a] : axes[a]);
  return number;
}

/* From the corners of a square to its Gauss points. This map is its own transpose. */
INLINE void blend(vec *a) {
  const double inset = 0.21132486540518711775; /* (1 - 1 / sqrt 3) / 2 */
  UNROLL EACH(pair, 4) {
    const long low = pair < 2 ? 2 * pair : pair - 2, high = low + (pair < 2 ? 1 : 2);
    const vec rise = a[high] - a[low];
    a[low] += inset * rise, a[high] -= inset * rise;
  }
}

/* The inverse Jacobian of a point. An imperfect tile has that in its table. */
#define INVERSE(k, j) \
  (IMPERFECT ? INVERSE_F0(T, e, q)[(k) * 3 + (j)] : splat(T->inverses[((e * 8 + q) * 3 + (k)) * 3 + (j)]))

/* Ask for the next element's part of that table. A burst of requests would stall, so each of the
   four loops of an element's work takes some at every turn. */
enum { AT_SLOPES = 0, AT_POINTS = 9, AT_PULLS = 17, AT_FORCES = 29, TURNS = 38 };
INLINE void expect_next(const Tiles *T, long e, const long turn) {
  const long first = 80 * turn / TURNS;
  expect_geometry(INVERSE_F0(T, e + 1, 0) + first, 80 * (turn + 1) / TURNS - first);
}

/* The edge along axis k that lies beside a point. */
INLINE long edge_of(long q, long k) { return (q >> (2 - (k + 1) % 3) & 1) + 2 * (q >> (2 - (k + 2) % 3) & 1); }

/* A point's gradient, from the slope of each component along each of the element's own axes. */
INLINE void gradient_from(const Tiles *T, long e, long q, vec along[3][3], double diagonal, vec *H) {
  vec G[9];
  UNROLL EACH(i, 3) UNROLL EACH(j, 3) G[i * 3 + j] = splat(i == j ? diagonal : -0.);
  UNROLL EACH(k, 3) UNROLL EACH(j, 3) UNROLL EACH(i, 3) G[i * 3 + j] += along[i][k] * INVERSE(k, j);
  expect_next(T, e, AT_POINTS + q);
  UNROLL EACH(k, 9) H[k] = G[k];
}

#endif
#if TRILINEAR

/* Where an element's nodes start in a nodal array. The compiler must not take these apart. */
INLINE void find_nodes(const Tiles *T, long e, const vec *values, vec **at) {
  UNROLL EACH(n, 8) {
    at[n] = (vec *)values + NODE(T, e, n) * 3;
    if (!REFERENCE) __asm__("" : "+r"(at[n]));
  }
}

INLINE void gradients(const Tiles *T, long e, const vec *u, double diagonal, Tensor *H) {
  vec slopes[3][3][4], *at[8];
  find_nodes(T, e, u, at);
  UNROLL EACH(i, 3) UNROLL EACH(k, 3) {
    UNROLL EACH(m, 4) slopes[i][k][m] = at[corner(k, m, 1, 0)][i] - at[corner(k, m, 0, 0)][i];
    blend(slopes[i][k]);
    expect_next(T, e, AT_SLOPES + 3 * i + k);
  }
  __asm__("" : "+m"(slopes)); /* They do not fit in the registers, and the compiler would spill more. */
  UNROLL EACH(q, 8) {
    vec along[3][3];
    UNROLL EACH(k, 3) UNROLL EACH(i, 3) along[i][k] = slopes[i][k][edge_of(q, k)];
    gradient_from(T, e, q, along, diagonal, H[q]);
  }
}

INLINE void subtract_stresses(const Tiles *T, long e, Tensor *P, vec *f) {
  vec pulls[3][3][4], *at[8];
  UNROLL EACH(k, 3) UNROLL EACH(m, 4) {
    vec sum[3] = {splat(-0.), splat(-0.), splat(-0.)};
    __asm__("" ::: "memory"); /* Load the stresses again: keeping them all would spill. */
    UNROLL EACH(side, 2) {
      const long q = corner(k, m, side, 1);
      UNROLL EACH(j, 3) UNROLL EACH(i, 3) sum[i] += P[q][i * 3 + j] * INVERSE(k, j);
    }
    UNROLL EACH(i, 3) pulls[i][k][m] = sum[i];
    expect_next(T, e, AT_PULLS + 4 * k + m);
    /* Ask for a twelfth of the next block's inverse Jacobians. */
    if (REFERENCE) UNROLL EACH(i, 7) __builtin_prefetch(INVERSE_F0(T, e + 1, 0) + 7 * (4 * k + m) + i);
  }
  __asm__("" : "+m"(pulls));
  find_nodes(T, e, f, at);
  UNROLL EACH(i, 3) {
    vec sum[8];
    UNROLL EACH(n, 8) sum[n] = splat(-0.);
    UNROLL EACH(k, 3) {
      vec edges[4] = {pulls[i][k][0], pulls[i][k][1], pulls[i][k][2], pulls[i][k][3]};
      blend(edges);
      expect_next(T, e, AT_FORCES + 3 * i + k);
      UNROLL EACH(m, 4) sum[corner(k, m, 0, 0)] += edges[m], sum[corner(k, m, 1, 0)] -= edges[m];
    }
    UNROLL EACH(n, 8) at[n][i] += sum[n];
  }
}

#elif !SERENDIPITY

INLINE void gradients(const Tiles *T, long e, const vec *u, double diagonal, Tensor *H) {
  UNROLL_POINTS EACH(q, POINTS) gradient(T, e, q, u, diagonal, H[q]);
}

/* Subtract the nodal forces of the weighted stresses P, which may be overwritten. */
INLINE void subtract_stresses(const Tiles *T, long e, Tensor *P, vec *restrict f) {
  if (IMPERFECT) UNROLL_POINTS EACH(q, POINTS) times(P[q], INVERSE_F0(T, e, q), 1);
  scatter(T, e, P, f);
}

#endif
