/* The geometry of a surface of flat facets: segments in 2D, triangles in 3D. It follows contact.h. */

/* A point lies between two nodes, a share of the way from the first. Most points are nodes. */
typedef struct {
  long points, count, leaves;
  long broken;           /* whether erosion may have cut the body into pieces */
  const int32_t *facets; /* [count][DIM], ordered so that the normal points out of the material */
  const int64_t *first;  /* [leaves + 1]: the range of facets in each leaf of tree.h */
  const int32_t *ends;   /* [point][2] */
  const double *shares;  /* [point] */
  const int64_t *start;  /* [point + 1]: its range in `own` */
  const int32_t *own;    /* the facets that the point lies on */
} Mesh;

/* The edges of a facet that leave its first node. */
#define EDGES(e) UNROLL EACH(e, DIM - 1)

#define CROSS(a, b, c) ((a)[(c + 1) % 3] * (b)[(c + 2) % 3] - (a)[(c + 2) % 3] * (b)[(c + 1) % 3])

/* A component of the outward normal from those edges, with a length in proportion to the size. */
#if DIM == 2
#define NORMAL(edge, c) (c ? -edge[0][0] : edge[0][1])
#else
#define NORMAL(edge, c) CROSS(edge[0], edge[1], c)
#endif

INLINE void point_at(const Mesh *M, long p, const double *x, double *out) {
  const double *a = x + M->ends[2 * p] * (long)DIM, *b = x + M->ends[2 * p + 1] * (long)DIM;
  AXES(c) out[c] = DIM == 2 ? a[c] : a[c] + M->shares[p] * (b[c] - a[c]);
}

INLINE void facet_edges(const int32_t *node, const double *x, double edge[][DIM]) {
  EDGES(e) AXES(c) edge[e][c] = x[node[e + 1] * (long)DIM + c] - x[node[0] * (long)DIM + c];
}

INLINE void facet_normal(const int32_t *node, const double *x, double *n) {
  double edge[DIM - 1][DIM];
  facet_edges(node, x, edge);
  AXES(c) n[c] = NORMAL(edge, c);
}

/* Make a unit vector, and return the length that it had. */
INLINE double normalise(double *n) {
  const double length = sqrt(dot(n, n) + 1e-300), inverse = 1 / length;
  AXES(c) n[c] *= inverse;
  return length;
}

/* The mean direction of the normals round a point. In 2D, at a corner, it halves the angle.
   Returns how well they agree: 1 on a flat surface, and 0 at the tip of a closed fold. */
static double point_normal(const Mesh *M, long p, const double *x, double *n) {
  AXES(c) n[c] = 0;
  for (long k = M->start[p]; k < M->start[p + 1]; k++) {
    double part[DIM];
    facet_normal(M->facets + (long)M->own[k] * DIM, x, part);
    normalise(part);
    AXES(c) n[c] += part[c];
  }
  return normalise(n) / (M->start[p + 1] - M->start[p]);
}

INLINE vec clamped(vec s) { return v_min(v_max(s, splat(0)), splat(1)); }

/* The place on a facet that is nearest to a point at r from its first node: its weights, and the
   vector from the point to it. Returns whether it lies inside, so that the vector is along the normal. */
INLINE bits nearest(vec edge[][DIM], const vec *r, vec *w, vec *gap) {
  const vec *a = edge[0], aa = dot(a, a) + 1e-300, ar = dot(a, r), s = ar / aa;
#if DIM == 2
  w[1] = clamped(s), w[0] = 1 - w[1];
  AXES(c) gap[c] = w[1] * a[c] - r[c];
  return s == w[1];
#else
  const vec *b = edge[1], ab = dot(a, b), bb = dot(b, b) + 1e-300, br = dot(b, r);
  const vec inverse = 1 / (aa * bb - ab * ab + 1e-300);
  const vec in1 = (bb * ar - ab * br) * inverse, in2 = (aa * br - ab * ar) * inverse;
  const bits within = (in1 >= 0) & (in2 >= 0) & (in1 + in2 <= 1);
  /* The nearest place on each edge, and its squared distance less that of the first node. */
  const vec ee = aa - 2 * ab + bb, er = br - ar - ab + aa;
  const vec on_a = clamped(s), on_b = clamped(br / bb), on_e = clamped(er / ee);
  const vec to_a = on_a * (on_a * aa - 2 * ar), to_b = on_b * (on_b * bb - 2 * br);
  const vec to_e = aa - 2 * ar + on_e * (on_e * ee - 2 * er);
  const bits first = to_a <= to_b, third = to_e < v_min(to_a, to_b);
  w[1] = pick(within, in1, pick(third, 1 - on_e, pick(first, on_a, splat(0))));
  w[2] = pick(within, in2, pick(third, on_e, pick(first, splat(0), on_b)));
  w[0] = 1 - w[1] - w[2];
  AXES(c) gap[c] = w[1] * a[c] + w[2] * b[c] - r[c];
  return within;
#endif
}

/* The same for one point and one facet, without the weights. */
static int nearest_one(const int32_t *node, const double *x, const double *point, double *gap) {
  double edges[DIM - 1][DIM];
  vec edge[DIM - 1][DIM], r[DIM], w[DIM], gaps[DIM];
  facet_edges(node, x, edges);
  EDGES(e) AXES(c) edge[e][c] = splat(edges[e][c]);
  AXES(c) r[c] = splat(point[c] - x[node[0] * (long)DIM + c]);
  const bits within = nearest(edge, r, w, gaps);
  AXES(c) gap[c] = LANE(gaps[c], 0);
  return any(within);
}
