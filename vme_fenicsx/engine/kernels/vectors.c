/* Operations on arrays that need no material. */

/* Copy the vectors of some tiles from a layout with so many lanes to [tile][node][3]. */
void unpack(long tiles, long nodes, long dim, long width, const double *lanes, double *restrict rows) {
  enum { RUN = 64 }; /* These nodes stay in cache while each lane takes its part. */
  for (long first = 0; first < tiles; first += width) for (long start = 0; start < nodes; start += RUN)
    for (long t = first; t < first + width && t < tiles; t++) {
      const double *from = lanes + (first * nodes + start * width) * dim + (t - first);
      double *to = rows + (t * nodes + start) * 3;
      EACH(n, nodes - start < RUN ? nodes - start : RUN)
        UNROLL EACH(c, 3) to[3 * n + c] = c < dim ? from[(n * dim + c) * width] : 0;
    }
}

/* The rows `at` of a sparse matrix. */
typedef struct { long rows; const int64_t *at, *start, *column; const double *value; } Sparse;

/* Every `stride`-th term of a row of S x, from one on. */
INLINE double row_sum(const Sparse *S, const double *x, long row, long from, long stride) {
  double sum = 0;
  for (long k = S->start[row] + from; k < S->start[row + 1]; k += stride) sum += S->value[k] * x[S->column[k]];
  return sum;
}

#if !DEVICE
/* Set those rows of y to a multiple of S x, or add that to them. */
void multiply(const Sparse *S, const double *x, double scale, long add, double *y) {
  EACH(i, S->rows) y[S->at[i]] = add ? y[S->at[i]] + scale * row_sum(S, x, i, 0, 1) : scale * row_sum(S, x, i, 0, 1);
}
#endif /* !DEVICE */

/* out = a x + b y. Either of x and y may be null, and may be the output. */
TEAM void combine(long size, double a, const double *x, double b, const double *y, double *out) {
  const unsigned mode = flush_begin();
  if (!x) IN_PARALLEL(i, size) out[i] = 0;
  else if (!y) INDEPENDENT IN_PARALLEL(i, size) out[i] = a * x[i];
  else INDEPENDENT IN_PARALLEL(i, size) out[i] = a * x[i] + b * y[i];
  flush_end(mode);
}

void blend(long size, const double *a, const double *b, const double *c, const double *d,
           double wa, double wb, double wc, double wd, double *restrict sum) {
  const unsigned mode = flush_begin();
  EACH(i, size) sum[i] = wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i];
  flush_end(mode);
}

TEAM void product(long size, const double *x, const double *y, double *restrict out) {
  const unsigned mode = flush_begin();
  IN_PARALLEL(i, size) out[i] = x[i] * y[i];
  flush_end(mode);
}

/* Add a multiple of the scalar product to a sum. Without y, it is the sum of x. */
TEAM void add_dot(long size, const double *x, const double *y, double scale, double *sum) {
  const unsigned mode = flush_begin();
  vec sums = {0}, one, other = splat(1);
  IN_PARALLEL(i, size / LANES) {
    memcpy(&one, x + i * LANES, sizeof one);
    if (y) memcpy(&other, y + i * LANES, sizeof other);
    sums += one * other;
  }
  for (long i = size - size % LANES; i < size; i++) LANE(sums, 0) += y ? x[i] * y[i] : x[i];
  const double total = team_sum(lane_sum(sums));
  if (LEADER) *sum += scale * total;
  flush_end(mode);
}

/* Add a multiple of x A x for each tile of a nodal array to a sum, each times its own scale. A is a
   matrix on the tile's nodes. A node has `width` entries, and the scales are as [block][entry]. */
TEAM void add_quadratic(const double *x, long blocks, long nodes, long width, const Sparse *A, const double *scales,
                        double scale, double *sum) {
  enum { WIDEST = DEVICE ? 1 : 3 * 8 }; /* A GPU's thread takes one entry of a node, and the CPU all. */
  const unsigned mode = flush_begin();
  const long together = DEVICE ? 1 : width, parts = width / together;
  double total = 0;
  IN_PARALLEL(item, blocks * A->rows * parts) {
    const long first = item % parts, row = item / parts % A->rows, block = item / parts / A->rows;
    const double *own = x + block * nodes * width + first;
    double sums[WIDEST] = {0};
    for (long k = A->start[row]; k < A->start[row + 1]; k++)
      EACH(i, together) sums[i] += A->value[k] * own[A->column[k] * width + i];
    EACH(i, together) total += scales[block * width + first + i] * sums[i] * own[A->at[row] * width + i];
  }
  total = team_sum(total);
  if (LEADER) *sum += scale * total;
  flush_end(mode);
}

TEAM void peak(long size, const double *x, double *most) {
  const double found = largest_magnitude(size, x);
  if (LEADER) *most = found;
}

#if !DEVICE
/* Raise `most` to the largest range of a component within a tile, of a nodal array. */
void widest_range(long blocks, long nodes, long width, const double *u, double *most) {
  EACH(b, blocks) {
    double low[3 * LANES], high[3 * LANES];
    EACH(k, width) low[k] = high[k] = u[k];
    for (long n = 0; n < nodes; n++, u += width)
      EACH(k, width) low[k] = smaller(low[k], u[k]), high[k] = larger(high[k], u[k]);
    EACH(k, width) *most = larger(*most, high[k] - low[k]);
  }
}
#endif /* !DEVICE */

void within(double x, double above, double up_to, double *flag) { *flag = above < x && x <= up_to; }

/* Set some entries of `inverse` to that of a mass with dashpots. */
TEAM void invert_with_dashpots(long count, const int64_t *at, const double *mass, const double *dashpots,
                               double kick, double *inverse) {
  IN_PARALLEL(i, count) inverse[at[i]] = 1 / (mass[i] + kick * dashpots[i]);
}

/* Add forces to those of some entries that are not before the first. */
TEAM void add_at(long count, const int64_t *entries, const double *forces, long first, double *a) {
  IN_PARALLEL(k, count) if (entries[k] >= first) a[entries[k]] += forces[k];
}

/* v += kick q;  a = q - damping v. */
void kick(long size, const double *restrict q, double *restrict a, double *restrict v, double kick,
          double damping) {
  const unsigned mode = flush_begin();
  EACH(i, size) {
    v[i] += kick * q[i];
    a[i] = q[i] - damping * v[i];
  }
  flush_end(mode);
}

