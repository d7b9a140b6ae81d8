/* Loops over points, cells and edges beside a closed surface. It follows distance.h. */

void distances(const Triangles *S, long count, const double *x, double *out, double *normals) {
  EACH(i, count) out[i] = exact_distance(S, x + 3 * i, normals + 3 * i);
}

/* A loop over the triangles `t` in all leaves for which a test of `box` holds on the way down. */
#define EACH_TRIANGLE_WHERE(test)                                                                    \
  for (long waiting[DEEPEST_TREE] = {1}, left = 1, box; left && (box = waiting[--left]);)            \
    if (!(test)) continue;                                                                           \
    else if (box < S->leaves) waiting[left++] = 2 * box, waiting[left++] = 2 * box + 1;              \
    else EACH_IN_LEAF(t, S, box)

/* Each cell near the surface gets the lowest plane above all that may be nearest to a point in it. */
void fit_planes(const Triangles *S) {
  const double radius = 0.87 * S->spacing;
  double *plane = S->planes;
  EACH(i, S->cells[0]) EACH(j, S->cells[1]) EACH(k, S->cells[2]) {
    const long index[3] = {i, j, k};
    double x[3], n[3], above[3], other[3], top = -INFINITY;
    XYZ(c) x[c] = S->low[c] + (index[c] + 0.5) * S->spacing, plane[c] = 0;
    const double distance = exact_distance(S, x, n), reach = fabs(distance) + 2 * radius;
    plane[3] = distance - radius;
    if (-radius < distance && distance < 2 * radius) {
      EACH_TRIANGLE_WHERE(square_from_box(S, box, x) <= reach * reach)
        XYZ(c) top = larger(dot3(n, S->corners + 9 * t + 3 * c), top);
      /* No surface lies above the plane within that reach, so one point tells on which side it is. */
      const double rise = top - dot3(n, x) + 1e-3 * radius;
      XYZ(c) above[c] = x[c] + rise * n[c];
      if (rise < distance + radius && rise < radius && exact_distance(S, above, other) > 0) {
        XYZ(c) plane[c] = n[c];
        plane[3] = -top;
      }
    }
    plane += 4;
  }
}

INLINE int box_meets(const Triangles *S, long box, const double *a, const double *b) {
  XYZ(c) if (smaller(a[c], b[c]) > S->boxes[6 * box + 3 + c] || larger(a[c], b[c]) < S->boxes[6 * box + c]) return 0;
  return 1;
}

/* Whether the edge from a to b passes through a triangle by more than a tolerance, and where. */
INLINE int pierces(const Triangles *S, long t, const double *a, const double *b, double tolerance, double *x) {
  const double *p = S->corners + 9 * t, *n = S->normals + 3 * FEATURES * t;
  const double level = dot3(n, p), first = dot3(n, a) - level, second = dot3(n, b) - level;
  if (smaller(first, second) > -tolerance || larger(first, second) < tolerance) return 0;
  XYZ(c) x[c] = a[c] + (b[c] - a[c]) * first / (first - second);
  Nearest found = {1e300, {0, 0, 0}, FACE};
  try_triangle(S, t, x, &found);
  return found.square < 1e-6 * tolerance * tolerance;
}

/* Whether any of some edges, as [edge][2][3], passes through a triangle. `place` gets where. */
long find_crossing(const Triangles *S, long count, const double *edges, double tolerance, double *place) {
  for (const double *a = edges; a < edges + 6 * count; a += 6)
    EACH_TRIANGLE_WHERE(box_meets(S, box, a, a + 3)) if (pierces(S, t, a, a + 3, tolerance, place)) return 1;
  return 0;
}
