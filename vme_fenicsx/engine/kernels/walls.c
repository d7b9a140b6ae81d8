/* Finds walls of two tiles that cross, by a tree of boxes whose shape a cell's tiles share.
   The loader defines DIM, which is 2 or 3. Boxes 0 to facets - 1 are the leaves. */

typedef struct {
  long facets, points, pieces;
  const int64_t *children; /* [facets - 1][2], each after its own children */
  const int64_t *corners;  /* [facet][piece][DIM]: the flat pieces of a facet, facing outwards */
  const int64_t *chord;    /* [facet][DIM]: some of its vertices, in the same sense */
  const int64_t *anchor;   /* [facet]: the point in the middle of its element */
  const double *rest;      /* [facet][DIM + 1]: its undeformed centre and radius */
} Walls;

typedef struct { double low[DIM], high[DIM]; } Box;

/* A deformed tile, moved by `shift`. At rest its corner lies at `origin`. */
typedef struct { const Walls *W; const double *x, *shift, *origin; const Box *boxes; } Tile;

/* Some deformed tiles of one cell. */
typedef struct { const Walls *W; const double *x, *origins; const Box *boxes; } Tiles;

enum { MOST_PIECES = 8 };
static const double DEPTH = 1e-3;    /* of a facet's radius: anything less is touching */
static const double JOINT_DEPTH = 0.05; /* the same at a joint of two cells, whose meshes differ */
static const double OPPOSED = -0.5;  /* the cosine between the normals of walls that face */

static inline void join(Box *box, const double *low, const double *high) {
  for (int i = 0; i < DIM; i++) {
    box->low[i] = low[i] < box->low[i] ? low[i] : box->low[i];
    box->high[i] = high[i] > box->high[i] ? high[i] : box->high[i];
  }
}

/* Fit the boxes of each tile. Facets that are not `exposed` get empty ones. */
void fit(const Walls *W, long tiles, const double *x, const uint8_t *exposed, Box *boxes) {
  const long count = W->pieces * DIM;
  for (long t = 0; t < tiles; t++, x += W->points * DIM, boxes += 2 * W->facets - 1) {
    for (long f = 0; f < W->facets; f++) {
      Box box;
      for (int i = 0; i < DIM; i++) box.low[i] = __builtin_inf(), box.high[i] = -__builtin_inf();
      if (exposed[t * W->facets + f])
        for (long k = 0; k <= count; k++) {
          const double *p = x + DIM * (k < count ? W->corners[f * count + k] : W->anchor[f]);
          join(&box, p, p);
        }
      boxes[f] = box;
    }
    for (long n = 0; n < W->facets - 1; n++) {
      const Box *other = boxes + W->children[2 * n + 1];
      boxes[W->facets + n] = boxes[W->children[2 * n]];
      join(boxes + W->facets + n, other->low, other->high);
    }
  }
}

static inline double dot(const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < DIM; i++) sum += a[i] * b[i];
  return sum;
}

static inline void point(const Tile *T, long index, double *p) {
  for (int i = 0; i < DIM; i++) p[i] = T->x[index * DIM + i] + T->shift[i];
}

static inline void piece(const Tile *T, long f, long k, double c[DIM][DIM]) {
  const Walls *W = T->W;
  for (int j = 0; j < DIM; j++) point(T, W->corners[(f * W->pieces + k) * DIM + j], c[j]);
}

/* A piece's normal, with a length in proportion to its size. */
static inline void normal(double c[DIM][DIM], double *n) {
#if DIM == 2
  n[0] = c[1][1] - c[0][1], n[1] = c[0][0] - c[1][0];
#else
  for (int i = 0; i < 3; i++) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    n[i] = (c[1][j] - c[0][j]) * (c[2][k] - c[0][k]) - (c[1][k] - c[0][k]) * (c[2][j] - c[0][j]);
  }
#endif
}

/* Whether a segment passes through a piece and reaches `depth` on both sides of it. */
static int pierces(const double *p, const double *q, double c[DIM][DIM], const double *n,
                   double depth) {
  const double level = dot(c[0], n), from = dot(p, n) - level, to = dot(q, n) - level;
  const double square = dot(n, n), least = depth * depth * square;
  if (!(from * to < 0 && from * from > least && to * to > least)) return 0;
  for (int j = 0; j < DIM; j++) { /* The hit's barycentric coordinates. */
    double part[DIM][DIM], m[DIM];
    memcpy(part, c, sizeof part);
    for (int i = 0; i < DIM; i++) part[j][i] = p[i] + from / (from - to) * (q[i] - p[i]);
    normal(part, m);
    if (dot(m, n) < -1e-9 * square) return 0;
  }
  return 1;
}

/* Whether facet f of A, or the material just behind it, passes through facet g of B. The second
   finds the pore with sharp corners that turns inside out while no two of its walls cross. */
static int enters(const Tile *A, long f, const Tile *B, long g, double share) {
  const Walls *W = A->W;
  const double depth = share * B->W->rest[g * (DIM + 1) + DIM];
  double anchor[DIM], c[MOST_PIECES][DIM][DIM], d[DIM][DIM], n[DIM];
  point(A, W->anchor[f], anchor);
  for (long k = 0; k < W->pieces; k++) piece(A, f, k, c[k]);
  for (long l = 0; l < B->W->pieces; l++) {
    piece(B, g, l, d);
    normal(d, n);
    const double level = dot(d[0], n);
    const int side = dot(anchor, n) > level;
    for (long k = 0; k < W->pieces; k++) {
      int astride = 0;
      for (int j = 0; j < DIM; j++) astride |= (dot(c[k][j], n) > level) != side;
      if (!astride) continue;
      double middle[DIM] = {0};
      for (int j = 0; j < DIM; j++)
        for (int i = 0; i < DIM; i++) middle[i] += c[k][j][i] / DIM;
      if (pierces(middle, anchor, d, n, depth)) return 1;
      for (int j = 0; j < 2 * DIM - 3; j++)
        if (pierces(c[k][j], c[k][(j + 1) % DIM], d, n, depth)) return 1;
    }
  }
  return 0;
}

static inline void facet_normal(const Tile *T, long f, double *n) {
  double c[DIM][DIM];
  for (int j = 0; j < DIM; j++) point(T, T->W->chord[f * DIM + j], c[j]);
  normal(c, n);
}

/* Facets that are neighbours at rest count only if they face each other, since a bent wall, or
   one that is glued from two meshes, may overlap itself a little. */
static int cross(const Tile *A, long f, const Tile *B, long g) {
  const double *a = A->W->rest + f * (DIM + 1), *b = B->W->rest + g * (DIM + 1);
  const double reach = 1.25 * (a[DIM] + b[DIM]);
  double apart[DIM], m[DIM], n[DIM], share = DEPTH;
  for (int i = 0; i < DIM; i++) apart[i] = a[i] + A->origin[i] - b[i] - B->origin[i];
  if (dot(apart, apart) < reach * reach) {
    facet_normal(A, f, m);
    facet_normal(B, g, n);
    if (dot(m, n) > OPPOSED * __builtin_sqrt(dot(m, m) * dot(n, n))) return 0;
    if (A->W != B->W) share = JOINT_DEPTH * (a[DIM] < b[DIM] ? a[DIM] / b[DIM] : b[DIM] / a[DIM]);
  }
  share = share > DEPTH ? share : DEPTH;
  return enters(A, f, B, g, share) || enters(B, g, A, f, share);
}

/* Search two subtrees, and put the first facets that cross in `found`. A may be B. */
static int search(const Tile *A, long a, const Tile *B, long b, int64_t *found) {
  const Box *p = A->boxes + a, *q = B->boxes + b;
  const long F = A->W->facets, G = B->W->facets;
  int meet = 1;
  for (int i = 0; i < DIM; i++)
    meet &= (p->low[i] <= q->high[i] + B->shift[i]) & (q->low[i] + B->shift[i] <= p->high[i]);
  if (!meet) return 0;
  if (a < F && b < G) {
    found[0] = a, found[1] = b;
    return (A != B || A->W->anchor[a] != A->W->anchor[b]) && cross(A, a, B, b);
  }
  if (a < F) {
    const int64_t *d = B->W->children + 2 * (b - G);
    return search(A, a, B, d[0], found) || search(A, a, B, d[1], found);
  }
  const int64_t *c = A->W->children + 2 * (a - F);
  if (b < G) return search(A, c[0], B, b, found) || search(A, c[1], B, b, found);
  const int64_t *d = B->W->children + 2 * (b - G);
  return search(A, c[0], B, d[0], found) || search(A, c[0], B, d[1], found) ||
         search(A, c[1], B, d[1], found) || (!(A == B && a == b) && search(A, c[1], B, d[0], found));
}

static inline Tile tile_of(const Tiles *T, long t, const double *shift, const double *straight, double *origin) {
  for (int i = 0; i < DIM; i++) origin[i] = T->origins[t * DIM + i] + straight[i];
  return (Tile){T->W, T->x + t * T->W->points * DIM, shift, origin,
                T->boxes + t * (2 * T->W->facets - 1)};
}

/* Of some pairs of a tile of P and one of Q, the second moved by a shift, find the first whose
   walls cross. `found` gets its two facets and its number, or else the count of pairs. Each pair has
   a second shift, for the straight box of a mapped domain, in which neighbours are told. */
void first_crossing(const Tiles *P, const Tiles *Q, long count, const int64_t *pairs,
                    const double *shifts, int64_t *found) {
  const double none[DIM] = {0};
  for (found[2] = 0; found[2] < count; found[2]++, pairs += 2, shifts += 2 * DIM) {
    double origins[2][DIM];
    const Tile A = tile_of(P, pairs[0], none, none, origins[0]);
    const Tile B = tile_of(Q, pairs[1], shifts, shifts + DIM, origins[1]);
    const int same = A.x == B.x && dot(shifts, shifts) == 0;
    if (search(&A, 2 * A.W->facets - 2, same ? &A : &B, 2 * B.W->facets - 2, found)) return;
  }
}
