/* The shorter way for hexahedra of 20 nodes and 8 points. It follows trilinear.c.

   Such an element is the linear one plus a parabola along each edge. At the points, a parabola has 2/3
   of its height, and a slope of 4 / sqrt 3 times that height. */

#if SERENDIPITY
#define SLOPE 2.30940107675850305804  /* 4 / sqrt 3 */
#define ACROSS 1.15470053837925152902 /* 2/3 over the distance between two points */

/* The node in the middle of the edge m along axis k, in basix's order. */
INLINE long middle(long k, long m) {
  const long nodes[3][4] = {{8, 13, 16, 19}, {9, 17, 11, 18}, {10, 12, 14, 15}};
  return nodes[k][m];
}

/* Along axis k, the parabolas of the next axis change with their second bit, and those of the one after
   with their first. Each pair of loops below applies that change, or its transpose. */
INLINE void gradients(const Tiles *T, long e, const vec *u, double diagonal, Tensor *H) {
  vec slopes[3][3][4], heights[3][3][4];
  UNROLL EACH(i, 3) {
    UNROLL EACH(k, 3) {
      UNROLL EACH(m, 4) {
        const vec low = u[NODE(T, e, corner(k, m, 0, 0)) * 3 + i], high = u[NODE(T, e, corner(k, m, 1, 0)) * 3 + i];
        slopes[i][k][m] = high - low;
        heights[i][k][m] = u[NODE(T, e, middle(k, m)) * 3 + i] - 0.5 * (high + low);
      }
      blend(slopes[i][k]), blend(heights[i][k]);
      expect_next(T, e, AT_SLOPES + 3 * i + k);
    }
    UNROLL EACH(k, 3) UNROLL EACH(side, 2) {
      const vec *next = heights[i][(k + 1) % 3], *last = heights[i][(k + 2) % 3];
      const vec first = next[side + 2] - next[side], second = last[2 * side + 1] - last[2 * side];
      UNROLL EACH(other, 2) slopes[i][k][other + 2 * side] += ACROSS * first, slopes[i][k][side + 2 * other] += ACROSS * second;
    }
    __asm__("" : "+m"(slopes), "+m"(heights));
  }
  UNROLL EACH(q, 8) {
    vec along[3][3];
    UNROLL EACH(k, 3) UNROLL EACH(i, 3)
      along[i][k] = slopes[i][k][edge_of(q, k)] + (q >> (2 - k) & 1 ? -SLOPE : SLOPE) * heights[i][k][edge_of(q, k)];
    gradient_from(T, e, q, along, diagonal, H[q]);
  }
}

INLINE void subtract_stresses(const Tiles *T, long e, Tensor *P, vec *restrict f) {
  vec pulls[3][3][4], lifts[3][3][4];
  UNROLL EACH(k, 3) UNROLL EACH(m, 4) {
    vec sums[2][3];
    __asm__("" ::: "memory"); /* Load the stresses again: keeping them all would spill. */
    UNROLL EACH(side, 2) UNROLL EACH(i, 3) {
      const long q = corner(k, m, side, 1);
      sums[side][i] = P[q][i * 3] * INVERSE(k, 0) + P[q][i * 3 + 1] * INVERSE(k, 1) + P[q][i * 3 + 2] * INVERSE(k, 2);
    }
    UNROLL EACH(i, 3) pulls[i][k][m] = sums[0][i] + sums[1][i], lifts[i][k][m] = SLOPE * (sums[0][i] - sums[1][i]);
    expect_next(T, e, AT_PULLS + 4 * k + m);
  }
  UNROLL EACH(i, 3) {
    __asm__("" : "+m"(pulls), "+m"(lifts));
    UNROLL EACH(k, 3) UNROLL EACH(side, 2) {
      vec *next = lifts[i][(k + 1) % 3], *last = lifts[i][(k + 2) % 3];
      const vec *own = pulls[i][k], first = own[2 * side] + own[2 * side + 1], second = own[side] + own[side + 2];
      next[side + 2] += ACROSS * first, next[side] -= ACROSS * first;
      last[2 * side + 1] += ACROSS * second, last[2 * side] -= ACROSS * second;
    }
    vec sum[8];
    UNROLL EACH(n, 8) sum[n] = f[NODE(T, e, n) * 3 + i];
    UNROLL EACH(k, 3) {
      blend(pulls[i][k]), blend(lifts[i][k]);
      expect_next(T, e, AT_FORCES + 3 * i + k);
      UNROLL EACH(m, 4) {
        const vec pull = pulls[i][k][m], lift = lifts[i][k][m];
        f[NODE(T, e, middle(k, m)) * 3 + i] -= lift;
        sum[corner(k, m, 0, 0)] += 0.5 * lift + pull, sum[corner(k, m, 1, 0)] += 0.5 * lift - pull;
      }
    }
    UNROLL EACH(n, 8) f[NODE(T, e, n) * 3 + i] = sum[n];
  }
}
#endif
