/* A tree of boxes round the facets, in single precision. It follows facets.h.

   A leaf holds up to WIDE facets that are neighbours on the surface, and a branch holds the boxes of
   WIDE leaves or branches. So one vector operation tests all that either holds. The grouping never
   changes; only the boxes are fitted again. */
#include <stdlib.h>

enum { WIDE = 2 * LANES, LEVELS = 16 };
typedef float fvec __attribute__((vector_size(4 * WIDE)));
typedef int32_t fbits __attribute__((vector_size(4 * WIDE)));
/* A sum of unit normals, and their number. */
typedef float Quad __attribute__((vector_size(16)));

INLINE fvec f_splat(float x) { return x - (fvec){0}; }
INLINE fvec f_pick(fbits test, fvec a, fvec b) { return (fvec)((test & (fbits)a) | (~test & (fbits)b)); }
INLINE fvec f_min(fvec a, fvec b) { return f_pick(a < b, a, b); }
INLINE fvec f_max(fvec a, fvec b) { return f_pick(a > b, a, b); }
INLINE fvec f_sqrt(fvec a) { EACH(l, WIDE) a[l] = sqrtf(a[l]); return a; }

INLINE void f_normalise(fvec *n) {
  const fvec inverse = 1 / f_sqrt(dot(n, n) + 1e-36f);
  AXES(c) n[c] *= inverse;
}

INLINE unsigned f_lanes_of(fbits test) {
#if LANES == 8 && defined(__AVX512DQ__)
  return __builtin_ia32_cvtd2mask512(test);
#elif LANES == 4 && defined(__AVX__)
  return __builtin_ia32_movmskps256((fvec)test);
#else
  unsigned set = 0;
  EACH(l, WIDE) set |= (test[l] & 1) << l;
  return set;
#endif
}

/* The least value of all lanes. */
INLINE float lowest(fvec a) {
  typedef int32_t Tests __attribute__((vector_size(16)));
  const union { fvec whole; Quad part[WIDE / 4]; } both = {a};
  Quad low = both.part[0];
  for (int i = 1; i < WIDE / 4; i++) {
    const Tests less = both.part[i] < low;
    low = (Quad)((less & (Tests)both.part[i]) | (~less & (Tests)low));
  }
  const float one = low[0] < low[1] ? low[0] : low[1], other = low[2] < low[3] ? low[2] : low[3];
  return one < other ? one : other;
}

/* Each facet's first node and unit normal, and the outward unit normals of its sides within its own
   plane. The last side is at `offset` from the first node, and the others pass through that. */
typedef struct { fvec corner[DIM], normal[DIM], side[DIM][DIM], offset; } Leaf;
typedef struct { fvec low[DIM], high[DIM]; } Branch;
/* A direction whose cosine with the axis is above the limit is close to all normals of a leaf. */
typedef struct { float axis[DIM], limit; } Cone;

typedef struct {
  double origin[DIM], scale; /* Positions in the tree are (x - origin) * scale. */
  float fuzz;                /* A bound on their rounding. */
  int top;
  Leaf *leaves;
  Branch *level[LEVELS];
  Cone *cones;
  Quad *normals; /* [facet], and then [node] */
  int32_t *found;
} Tree;

INLINE void enclose(Branch *branches, long child, const fvec *low, const fvec *high) {
  AXES(c) {
    branches[child / WIDE].low[c][child % WIDE] = lowest(low[c]);
    branches[child / WIDE].high[c][child % WIDE] = -lowest(-high[c]);
  }
}

static void fit_leaf(Tree *T, const Mesh *M, const double *x, long leaf) {
  Leaf *L = T->leaves + leaf;
  const long first = M->first[leaf], count = M->first[leaf + 1] - first;
  const double scale = T->scale;
  fvec edge[DIM - 1][DIM], low[DIM], high[DIM], *n = L->normal;
  for (long l = 0; l < WIDE; l++) { /* The last facet also fills the lanes that are left. */
    const int32_t *node = M->facets + (first + (l < count ? l : count - 1)) * DIM;
    double edges[DIM - 1][DIM];
    facet_edges(node, x, edges);
    AXES(c) ((float *)(L->corner + c))[l] = (x[node[0] * (long)DIM + c] - T->origin[c]) * scale;
    EDGES(e) AXES(c) ((float *)(edge[e] + c))[l] = edges[e][c] * scale;
  }
  AXES(c) {
    n[c] = NORMAL(edge, c), low[c] = high[c] = L->corner[c];
    EDGES(e) low[c] = f_min(low[c], L->corner[c] + edge[e][c]), high[c] = f_max(high[c], L->corner[c] + edge[e][c]);
  }
  f_normalise(n);
  enclose(T->level[0], leaf, low, high);
#if DIM == 2
  AXES(c) L->side[1][c] = c ? n[0] : -n[1], L->side[0][c] = -L->side[1][c];
#else
  AXES(c) L->side[0][c] = CROSS(edge[0], n, c), L->side[1][c] = CROSS(n, edge[1], c);
  AXES(c) L->side[2][c] = -L->side[0][c] - L->side[1][c];
  AXES(i) f_normalise(L->side[i]);
#endif
  L->offset = dot(edge[0], L->side[DIM - 1]);

  Quad sum = {0}, *of_nodes = T->normals + M->count;
  EACH(l, count) {
    const Quad normal = {n[0][l], n[1][l], DIM == 3 ? n[DIM - 1][l] : 0, 1};
    T->normals[first + l] = normal, sum += normal;
    AXES(i) of_nodes[M->facets[(first + l) * DIM + i]] += normal;
  }
  Cone *C = T->cones + leaf;
  sum /= sqrtf(dot(sum, sum) + 1e-30f);
  AXES(c) C->axis[c] = sum[c];
  C->limit = cone_limit(lowest(dot(n, C->axis)));
}

static void free_tree(Tree *T) { free(T->leaves); }

/* Fit a tree to the positions of some nodes. Returns 0 if memory ran out or they are not finite. */
static int build_tree(Tree *T, const Mesh *M, long nodes, const double *x, double spacing) {
  long counts[LEVELS], branches = 0;
  for (T->top = 0;; T->top++) {
    branches += counts[T->top] = ((T->top ? counts[T->top - 1] : M->leaves) + WIDE - 1) / WIDE;
    if (counts[T->top] <= 1) break;
  }
  const size_t size = M->leaves * (sizeof(Leaf) + sizeof(Cone) + sizeof(int32_t)) +
                      branches * sizeof(Branch) + (M->count + nodes) * sizeof(Quad);
  if (!(T->leaves = aligned_alloc(64, size / 64 * 64 + 64))) return 0;
  T->level[0] = (Branch *)(T->leaves + M->leaves);
  EACH(k, T->top) T->level[k + 1] = T->level[k] + counts[k];
  T->normals = (Quad *)(T->level[0] + branches);
  T->cones = (Cone *)(T->normals + M->count + nodes);
  T->found = (int32_t *)(T->cones + M->leaves);
  memset(T->normals + M->count, 0, nodes * sizeof(Quad));
  EACH(k, T->top + 1) AXES(c) {
    Branch *last = T->level[k] + counts[k] - 1;
    last->low[c] = f_splat(INFINITY), last->high[c] = f_splat(-INFINITY);
  }
  T->scale = 1 / spacing;
  AXES(c) T->origin[c] = x[c];
  EACH(leaf, M->leaves) fit_leaf(T, M, x, leaf);
  EACH(k, T->top) EACH(b, counts[k]) enclose(T->level[k + 1], b, T->level[k][b].low, T->level[k][b].high);
  float extent = 0;
  AXES(c) extent += -lowest(-T->level[T->top]->high[c]) - lowest(T->level[T->top]->low[c]);
  T->fuzz = 1e-4f + 3e-7f * extent;
  return extent < 1e7f;
}

/* Add to `found`, in their order, the leaves under a branch whose boxes meet a box. */
static int32_t *meeting(const Tree *T, int level, long branch, const float *low, const float *high,
                        int32_t *found) {
  const Branch *B = T->level[level] + branch;
  unsigned set = ~0u;
  AXES(c) set &= f_lanes_of((B->low[c] <= high[c]) & (B->high[c] >= low[c]));
  if (level) EACH_SET(l, set) found = meeting(T, level - 1, branch * WIDE + l, low, high, found);
  else EACH_SET(l, set) *found++ = branch * WIDE + l;
  return found;
}
