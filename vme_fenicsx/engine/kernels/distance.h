/* The signed distance from a closed surface of triangles, which is positive outside. It is plain C for
   one point, in three dimensions. distance.py builds the tables. */

#define XYZ(c) UNROLL EACH(c, 3)
#define dot3(a, b) ((a)[0] * (b)[0] + (a)[1] * (b)[1] + (a)[2] * (b)[2])

/* A triangle's features: its face, its corners, and the edge that starts at each corner. */
enum { FACE, CORNER, EDGE = 4, FEATURES = 7, DEEPEST_TREE = 40 };

/* Box 1 holds all triangles, and box b has the children 2b and 2b + 1. The last `leaves` boxes share the
   triangles evenly. A grid of `cells` from `low` on spares most points the search. */
typedef struct {
  long count, leaves, cells[3];
  double low[3], spacing;
  const double *corners; /* [triangle][3][3] */
  const double *normals; /* [triangle][FEATURES][3]: unit vectors, weighted by angle (Baerentzen and Aanaes) */
  const double *boxes;   /* [box][2][3] */
  double *planes;        /* [cell][4]: where n . x + d is positive, a point is at least that far outside */
} Triangles;

#define EACH_IN_LEAF(t, S, box) \
  for (long t = ((box) - S->leaves) * S->count / S->leaves; t < ((box) + 1 - S->leaves) * S->count / S->leaves; t++)

INLINE void cross3(const double *a, const double *b, double *out) {
  XYZ(c) out[c] = a[(c + 1) % 3] * b[(c + 2) % 3] - a[(c + 2) % 3] * b[(c + 1) % 3];
}

INLINE double square_from_box(const Triangles *S, long box, const double *x) {
  double square = 0;
  XYZ(c) {
    const double gap = larger(larger(S->boxes[6 * box + c] - x[c], x[c] - S->boxes[6 * box + 3 + c]), 0);
    square += gap * gap;
  }
  return square;
}

/* The nearest point so far: its squared distance, the way from it, and its entry among the normals. */
typedef struct { double square, away[3]; long feature; } Nearest;

INLINE void try_triangle(const Triangles *S, long t, const double *x, Nearest *best) {
  const double *p = S->corners + 9 * t;
  double arms[3][3], edges[3][3], n[3], side[3];
  XYZ(k) XYZ(c) arms[k][c] = x[c] - p[3 * k + c], edges[k][c] = p[3 * ((k + 1) % 3) + c] - p[3 * k + c];
  cross3(edges[0], edges[1], n);
  const double height = dot3(n, arms[0]), area = dot3(n, n);
  if (height * height > best->square * area) return;
  int within = 1;
  XYZ(k) {
    cross3(edges[k], arms[k], side);
    if (dot3(side, n) > 0) continue;
    const double share = smaller(larger(dot3(arms[k], edges[k]) / dot3(edges[k], edges[k]), 0), 1);
    XYZ(c) side[c] = arms[k][c] - share * edges[k][c];
    within = 0;
    if (!(dot3(side, side) < best->square)) continue;
    best->square = dot3(side, side);
    best->feature = FEATURES * t + (share == 0 ? CORNER + k : share == 1 ? CORNER + (k + 1) % 3 : EDGE + k);
    XYZ(c) best->away[c] = side[c];
  }
  if (!within) return;
  best->square = height * height / area, best->feature = FEATURES * t + FACE;
  XYZ(c) best->away[c] = n[c] * (height / area);
}

/* The exact distance, and its gradient. */
INLINE double exact_distance(const Triangles *S, const double *x, double *normal) {
  Nearest best = {1e300, {0, 0, 0}, FACE};
  long waiting[DEEPEST_TREE] = {1}, count = 1;
  double squares[DEEPEST_TREE] = {0};
  while (count--) {
    const long box = waiting[count];
    if (!(squares[count] < best.square)) continue;
    if (box >= S->leaves) {
      EACH_IN_LEAF(t, S, box) try_triangle(S, t, x, &best);
      continue;
    }
    const double first = square_from_box(S, 2 * box, x), second = square_from_box(S, 2 * box + 1, x);
    waiting[count] = 2 * box + (first <= second), squares[count++] = larger(first, second);
    waiting[count] = 2 * box + (first > second), squares[count++] = smaller(first, second);
  }
  const double *outward = S->normals + 3 * best.feature;
  const double distance = (dot3(best.away, outward) < 0 ? -1 : 1) * sqrt(best.square);
  const int on_face = best.feature % FEATURES == FACE || fabs(distance) < 1e-9 * S->spacing;
  XYZ(c) normal[c] = on_face ? outward[c] : best.away[c] / distance;
  return distance;
}

/* The same inside the solid. Outside it may be a lower bound, with a normal that is rough or zero. */
INLINE double bounded_distance(const Triangles *S, const double *x, double *normal) {
  long cell = 0;
  XYZ(c) {
    const double at = (x[c] - S->low[c]) / S->spacing;
    cell = cell >= 0 && at >= 0 && at < S->cells[c] ? cell * S->cells[c] + (long)at : -1;
    normal[c] = 0;
  }
  if (cell < 0) return sqrt(square_from_box(S, 1, x));
  const double *plane = S->planes + 4 * cell, bound = dot3(plane, x) + plane[3];
  XYZ(c) normal[c] = plane[c];
  return bound > 0 ? bound : exact_distance(S, x, normal);
}
