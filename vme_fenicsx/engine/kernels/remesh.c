/* Coarsens the surface of a unit cell by collapsing edges, and evens it out by flipping edges and moving
   vertices. Every vertex stays on the original surface. It follows distance.h.

   A triangle's patch is 0 on a wall, and else tells the face of the tile that it lies on. A vertex has a
   bit for each patch round it. Its copies on opposite faces are collapsed together. */

typedef struct {
  long vertices, triangles;
  double *x;
  double *quadric;      /* [vertex][16]: the sum of its planes' outer products (Garland and Heckbert) */
  int64_t *corner;      /* [triangle][3]: the vertices, or -1 once the triangle is gone */
  int64_t *first, *next; /* The corners at each vertex, as linked lists */
  const int64_t *patch, *patches, *copy; /* `copy` leads round the copies of a vertex */
  const double *shares; /* [vertex]: the share of the size and of the tolerance that holds there */
  const Triangles *walls;
} Remesh;

/* A triangle's quality is 1 if it is equilateral. No change makes one worse than this, unless it was. */
#define FAIR 0.5
/* The least cosine between a triangle's normals before and after a change. */
#define UPRIGHT 0.6
/* Two triangles meet at a ridge if the cosine between their normals is below this. */
#define RIDGE 0.85
/* As a share of the tolerance: an edge so short would set the time step, so it may be collapsed at a loss
   of quality, and in the end also with an error of `slack` tolerances. */
#define TINY 7.0

#define AROUND(c, v) for (long c = M->first[v]; c >= 0; c = M->next[c])
#define AFTER(c, steps) M->corner[(c) / 3 * 3 + ((c) + (steps)) % 3]
#define AT(v) (M->x + 3 * (v))

static double square_between(const double *a, const double *b) {
  const double d[3] = {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
  return dot3(d, d);
}

/* The quality of a triangle, and its unit normal. */
static double shape_of(const double *a, const double *b, const double *c, double *normal) {
  double u[3], v[3];
  XYZ(i) u[i] = b[i] - a[i], v[i] = c[i] - a[i];
  cross3(u, v, normal);
  const double twice = sqrt(dot3(normal, normal));
  XYZ(i) normal[i] /= twice + 1e-300;
  return 2 * sqrt(3) * twice / (dot3(u, u) + dot3(v, v) + square_between(b, c) + 1e-300);
}

static void set_corner(const Remesh *M, long c, long v) {
  if (M->corner[c] >= 0) {
    int64_t *link = M->first + M->corner[c];
    while (*link != c) link = M->next + *link;
    *link = M->next[c];
  }
  if ((M->corner[c] = v) >= 0) M->next[c] = M->first[v], M->first[v] = c;
}

void link_corners(const Remesh *M) {
  EACH(v, M->vertices) M->first[v] = -1;
  EACH(c, 3 * M->triangles) M->next[c] = M->first[M->corner[c]], M->first[M->corner[c]] = c;
}

static int are_joined(const Remesh *M, long a, long b) {
  AROUND(c, a) if (AFTER(c, 1) == b || AFTER(c, 2) == b) return 1;
  return 0;
}

/* The faces of the tile, other than a patch, that a new edge would lie in. */
static long strays(const Remesh *M, long a, long b, long patch) {
  return M->patches[a] & M->patches[b] & ~(1L << patch | 1);
}

/* The least quality round a vertex if that were at x, without the triangles that have the vertex `gone`.
   It is negative if a triangle would tip over, or an edge would grow beyond the size. */
static double quality_round(const Remesh *M, long v, const double *x, long gone, double size) {
  double least = 1, before[3], after[3];
  AROUND(c, v) {
    const long p = AFTER(c, 1), q = AFTER(c, 2);
    if (p == gone || q == gone) continue;
    const double old = shape_of(AT(v), AT(p), AT(q), before), now = shape_of(x, AT(p), AT(q), after);
    if (old > 1e-4 && dot3(before, after) < UPRIGHT) return -1;
    EACH(k, 2) {
      const long end = k ? p : q;
      const double longest = size * (M->shares[gone < 0 ? v : gone] + M->shares[end]) / 2;
      if (square_between(x, AT(end)) > larger(longest * longest, square_between(AT(v), AT(end)))) return -1;
    }
    least = smaller(now, least);
  }
  return least;
}

/* Whether a collapse of a into b keeps the topology of the surface and of its patches. */
static int keeps_topology(const Remesh *M, long a, long b) {
  long shared = 0, sides = 0, opposite[2] = {-1, -1};
  AROUND(c, a) if (AFTER(c, 1) == b || AFTER(c, 2) == b) {
    if (shared == 2) return 0;
    opposite[shared++] = AFTER(c, 1) + AFTER(c, 2) - b, sides |= 1L << M->patch[c / 3];
  }
  const long own = M->patches[a], count = __builtin_popcountl(own);
  if (!shared || own & ~M->patches[b] || count > 2 || (count == 2 && shared == 2 && sides != own)) return 0;
  long remaining = 0;
  AROUND(c, a) EACH(k, 2) {
    const long other = AFTER(c, 1 + k);
    if (other == b || other == opposite[0] || other == opposite[1]) continue;
    if (remaining++, are_joined(M, other, b) || strays(M, b, other, M->patch[c / 3]) & ~own) return 0;
  }
  AROUND(c, b) remaining += AFTER(c, 1) != a && AFTER(c, 1) != opposite[0] && AFTER(c, 1) != opposite[1];
  return remaining > 0; /* Or else a tetrahedron would be left flat. */
}

/* The copy of b that lies beside a copy of a as b lies beside a. */
static long beside(const Remesh *M, long a, long b, long copy) {
  double wanted[3];
  XYZ(c) wanted[c] = AT(b)[c] + AT(copy)[c] - AT(a)[c];
  long best = b;
  for (long other = M->copy[b]; other != b; other = M->copy[other])
    if (square_between(AT(other), wanted) < square_between(AT(best), wanted)) best = other;
  return best;
}

#define EACH_COPY(p, q, a, b) for (long p = a, q = b, more = 1; more; p = M->copy[p], q = beside(M, a, b, p), more = p != a)

/* The mean squared distance of b from the planes that a and b stand for. */
static double collapse_error(const Remesh *M, long a, long b) {
  const double *P = M->quadric + 16 * a, *Q = M->quadric + 16 * b, x[4] = {AT(b)[0], AT(b)[1], AT(b)[2], 1};
  double sum = 0, area = 1e-300;
  EACH(i, 4) EACH(j, 4) sum += (P[4 * i + j] + Q[4 * i + j]) * x[i] * x[j];
  XYZ(i) area += P[5 * i] + Q[5 * i];
  return sum / area;
}

/* The cost of collapsing a into b, which is infinite unless that is allowed and cheaper than `best`. */
static double collapse_cost(const Remesh *M, long a, long b, double size, double tolerance, double slack, double best) {
  const double length = square_between(AT(a), AT(b)) / (size * size);
  double error = 0;
  tolerance *= M->shares[a];
  EACH_COPY(p, q, a, b) error = larger(collapse_error(M, p, q) / (tolerance * tolerance), error);
  const int tiny = square_between(AT(a), AT(b)) < TINY * TINY * tolerance * tolerance;
  if (error > (tiny ? slack * slack : 1) || error + length >= best) return INFINITY;
  if (tiny && slack > 1) size *= 1.25;
  EACH_COPY(p, q, a, b) {
    const double least = (tiny ? 0.5 : 1) * smaller(FAIR, quality_round(M, p, AT(p), -1, size));
    if (quality_round(M, p, AT(q), q, size) < least || !keeps_topology(M, p, q)) return INFINITY;
  }
  return error + length;
}

static void collapse(const Remesh *M, long a, long b) {
  while (M->first[a] >= 0) {
    const long c = M->first[a];
    if (AFTER(c, 1) != b && AFTER(c, 2) != b) set_corner(M, c, b);
    else XYZ(k) set_corner(M, c / 3 * 3 + k, -1);
  }
  EACH(i, 16) M->quadric[16 * b + i] += M->quadric[16 * a + i];
}

/* Collapse each vertex into its best neighbour, if any will do. Returns the number of collapses. */
long collapse_edges(const Remesh *M, double size, double tolerance, double slack) {
  long count = 0;
  EACH(a, M->vertices) {
    double best = INFINITY;
    long b = -1;
    AROUND(c, a) EACH(k, 1 + (M->patches[a] & M->patches[a] - 1 ? 1 : 0)) {
      const double cost = collapse_cost(M, a, AFTER(c, 1 + k), size, tolerance, slack, best);
      if (cost < best) best = cost, b = AFTER(c, 1 + k);
    }
    if (b >= 0) EACH_COPY(p, q, a, b) collapse(M, p, q), count++;
  }
  return count;
}

static double chord_error(const Remesh *M, long a, long b) {
  double x[3], normal[3];
  XYZ(c) x[c] = (AT(a)[c] + AT(b)[c]) / 2;
  return fabs(exact_distance(M->walls, x, normal));
}

/* Flip the edges that spoil their two triangles, unless the new edge would be too far from the wall. */
void flip_edges(const Remesh *M, double tolerance) {
  EACH(c, 3 * M->triangles) {
    const long a = M->corner[c], b = AFTER(c, 1), left = AFTER(c, 2), patch = M->patch[c / 3];
    long twin = -1;
    if (a >= 0 && a < b) AROUND(d, b) if (AFTER(d, 1) == a) twin = d;
    if (twin < 0 || M->patch[twin / 3] != patch) continue;
    const long right = AFTER(twin, 2);
    double n[4][3];
    const double first = shape_of(AT(a), AT(b), AT(left), n[0]), second = shape_of(AT(b), AT(a), AT(right), n[1]);
    const double after = smaller(shape_of(AT(a), AT(right), AT(left), n[2]), shape_of(AT(b), AT(left), AT(right), n[3]));
    int sound = after > 1.02 * smaller(first, second) + 1e-6 && dot3(n[2], n[3]) > 0;
    EACH(k, 2) sound &= (first < 1e-4 || dot3(n[0], n[2 + k]) > UPRIGHT) && (second < 1e-4 || dot3(n[1], n[2 + k]) > UPRIGHT);
    if (!sound || are_joined(M, left, right) || strays(M, left, right, patch)) continue;
    const double allowed = (dot3(n[0], n[1]) > RIDGE ? 2 : 0.1) * tolerance * M->shares[a];
    if (!patch && chord_error(M, left, right) > larger(chord_error(M, a, b), allowed)) continue;
    set_corner(M, c / 3 * 3 + (c + 1) % 3, right), set_corner(M, twin / 3 * 3 + (twin + 1) % 3, left);
  }
}

/* Move each vertex that is on no ridge and no outline towards the middle of its neighbours. */
void even_out(const Remesh *M, double size) {
  EACH(v, M->vertices) {
    if (M->first[v] < 0 || M->patches[v] & M->patches[v] - 1) continue;
    double x[3] = {0, 0, 0}, mean[3] = {0, 0, 0}, n[3], count = 0, flattest = 1;
    AROUND(c, v) {
      shape_of(AT(v), AT(AFTER(c, 1)), AT(AFTER(c, 2)), n), count++;
      XYZ(i) x[i] += AT(AFTER(c, 1))[i] - AT(v)[i], mean[i] += n[i];
    }
    const double norm = sqrt(dot3(mean, mean)) + 1e-300, along = dot3(x, mean) / (norm * norm);
    AROUND(c, v) shape_of(AT(v), AT(AFTER(c, 1)), AT(AFTER(c, 2)), n), flattest = smaller(dot3(n, mean) / norm, flattest);
    if (flattest < RIDGE) continue;
    XYZ(i) x[i] = AT(v)[i] + 0.7 * (x[i] - along * mean[i]) / count;
    if (M->patches[v] == 1) {
      const double distance = exact_distance(M->walls, x, n);
      XYZ(i) x[i] -= distance * n[i];
    }
    if (quality_round(M, v, x, -1, size) > quality_round(M, v, AT(v), -1, size)) XYZ(i) AT(v)[i] = x[i];
  }
}
