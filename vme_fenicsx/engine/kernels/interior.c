/* Operations on the interior nodes of one class of tiles, stored as [node][component][tile] with
   the tiles padded to whole vectors. The loader defines DIM. */

typedef struct {
  long nodes, tiles, width;  /* `width` counts vectors */
  const int64_t *offset;     /* [tile]: where its first interior node lies in a nodal array */
  const double *scale;       /* [node] */
  const vec *rotation;       /* [DIM][DIM][width] */
} Interior;

/* Whether some tiles fill one block of the nodal arrays, in order. */
INLINE int whole_block(const Interior *I, long first) {
  return first + LANES <= I->tiles && I->offset[first] % LANES == 0
         && I->offset[first + LANES - 1] == I->offset[first] + LANES - 1;
}

INLINE vec fetch(const Interior *I, const double *nodal, long first, int whole) {
  if (whole) return *(const vec *)(nodal + I->offset[first]);
  vec value = splat(0);
  EACH(l, LANES) if (first + l < I->tiles) value[l] = nodal[I->offset[first + l]];
  return value;
}

/* out = scale^power transpose(rotation) nodal, for a power of 1 or -1. */
void gather(const Interior *I, const double *nodal, long power, vec *out) {
  EACH(b, I->width) {
    const int whole = whole_block(I, b * LANES);
    EACH(n, I->nodes) {
      const double scale = power > 0 ? I->scale[n] : 1 / I->scale[n];
      vec value[DIM];
      UNROLL EACH(i, DIM) value[i] = scale * fetch(I, nodal + (n * DIM + i) * LANES, b * LANES, whole);
      UNROLL EACH(j, DIM) {
        vec sum = splat(0);
        UNROLL EACH(i, DIM) sum += I->rotation[(i * DIM + j) * I->width + b] * value[i];
        out[(n * DIM + j) * I->width + b] = sum;
      }
    }
  }
}

/* nodal = base + factor scale rotation values. The base may be null, or the output. */
void scatter(const Interior *I, const vec *values, double factor, const double *base, double *nodal) {
  EACH(b, I->width) {
    const int whole = whole_block(I, b * LANES);
    EACH(n, I->nodes) UNROLL EACH(i, DIM) {
      const long at = (n * DIM + i) * LANES;
      vec sum = splat(0);
      UNROLL EACH(j, DIM)
        sum += I->rotation[(i * DIM + j) * I->width + b] * values[(n * DIM + j) * I->width + b];
      sum *= factor * I->scale[n];
      if (base) sum += fetch(I, base + at, b * LANES, whole);
      if (whole) *(vec *)(nodal + at + I->offset[b * LANES]) = sum;
      else EACH(l, LANES) if (b * LANES + l < I->tiles) nodal[at + I->offset[b * LANES + l]] = sum[l];
    }
  }
}

/* Calls f on all columns, as many vectors at once as the registers hold. */
#define BY_COLUMNS(width, f, ...)                                    \
  do {                                                               \
    const unsigned mode = flush_begin();                             \
    long k = 0;                                                      \
    if (LANES == 8) for (; k + 4 <= width; k += 4) f(__VA_ARGS__, width, k, 4); \
    for (; k + 2 <= width; k += 2) f(__VA_ARGS__, width, k, 2);      \
    for (; k < width; k++) f(__VA_ARGS__, width, k, 1);              \
    flush_end(mode);                                                 \
  } while (0)

/* A triangle of a factorisation without its diagonal, as DIM x DIM blocks by rows. */
typedef struct { const int64_t *start; const int32_t *column; const double *value; } Triangle;

/* L D transpose(L), with its rows in the order of elimination. */
typedef struct { long size; const int32_t *node; const double *inverse; const Triangle *lower, *upper; } Factors;

INLINE void eliminate(const Triangle *T, long row, const vec *x, long width, const int count,
                      vec sum[DIM][4]) {
  for (long p = T->start[row]; p < T->start[row + 1]; p++) UNROLL EACH(j, DIM) UNROLL EACH(k, count) {
    const vec known = x[(T->column[p] * DIM + j) * width + k];
    UNROLL EACH(i, DIM) sum[i][k] -= T->value[(p * DIM + i) * DIM + j] * known;
  }
}

INLINE void substitute(const Factors *F, const vec *b, vec *x, long width, long first, const int count) {
  vec sum[DIM][4];
  b += first, x += first;
  EACH(row, F->size) {
    const long at = F->node[row] * DIM * width;
    UNROLL EACH(i, DIM) UNROLL EACH(k, count) sum[i][k] = b[at + i * width + k];
    eliminate(F->lower, row, x, width, count, sum);
    UNROLL EACH(i, DIM) UNROLL EACH(k, count) x[at + i * width + k] = sum[i][k];
  }
  for (long row = F->size - 1; row >= 0; row--) {
    const long at = F->node[row] * DIM * width;
    UNROLL EACH(i, DIM) UNROLL EACH(k, count) {
      sum[i][k] = splat(0);
      UNROLL EACH(j, DIM) sum[i][k] += F->inverse[(row * DIM + i) * DIM + j] * x[at + j * width + k];
    }
    eliminate(F->upper, row, x, width, count, sum);
    UNROLL EACH(i, DIM) UNROLL EACH(k, count) x[at + i * width + k] = sum[i][k];
  }
}

/* Solves for all columns of b, which is `width` vectors wide. x may be b. */
void solve(const Factors *F, const vec *b, vec *x, long width) {
  BY_COLUMNS(width, substitute, F, b, x);
}

/* Adds to `many` rows of the product, from `row` on, the terms from `begin` to `end`. */
INLINE void multiply_rows(const double *A, long down, long across, long row, long begin, long end,
                          const vec *x, vec *y, long width, const int many, const int count) {
  vec sum[4][4];
  UNROLL EACH(i, many) UNROLL EACH(k, count) sum[i][k] = begin ? y[(row + i) * width + k] : splat(0);
  for (long j = begin; j < end; j++) UNROLL EACH(i, many) UNROLL EACH(k, count)
    sum[i][k] += A[(row + i) * down + j * across] * x[j * width + k];
  UNROLL EACH(i, many) UNROLL EACH(k, count) y[(row + i) * width + k] = sum[i][k];
}

INLINE void multiply_columns(const double *A, long rows, long terms, long down, long across,
                             const vec *x, vec *y, long width, long first, const int count) {
  for (long begin = 0; begin < terms; begin += 64) { /* So that this part of x stays in cache. */
    const long end = begin + 64 < terms ? begin + 64 : terms;
    long row = 0;
    for (; row + 4 <= rows; row += 4)
      multiply_rows(A, down, across, row, begin, end, x + first, y + first, width, 4, count);
    for (; row < rows; row++)
      multiply_rows(A, down, across, row, begin, end, x + first, y + first, width, 1, count);
  }
}

/* y = A x, where `down` and `across` are the strides of A. */
void multiply(const double *A, long rows, long terms, long down, long across, const vec *x, vec *y,
              long width) {
  BY_COLUMNS(width, multiply_columns, A, rows, terms, down, across, x, y);
}
