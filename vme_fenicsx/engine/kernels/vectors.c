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

/* Set those rows of y to a multiple of S x, or add that to them. */
void multiply(const Sparse *S, const double *x, double scale, long add, double *y) {
  EACH(i, S->rows) {
    double sum = 0;
    for (long k = S->start[i]; k < S->start[i + 1]; k++) sum += S->value[k] * x[S->column[k]];
    y[S->at[i]] = add ? y[S->at[i]] + scale * sum : scale * sum;
  }
}

/* out = a x + b y. Either of x and y may be null, and may be the output. */
void combine(long size, double a, const double *x, double b, const double *y, double *out) {
  const unsigned mode = flush_begin();
  if (!x) memset(out, 0, size * sizeof(double));
  else if (!y) _Pragma("GCC ivdep") EACH(i, size) out[i] = a * x[i];
  else _Pragma("GCC ivdep") EACH(i, size) out[i] = a * x[i] + b * y[i];
  flush_end(mode);
}

void blend(long size, const double *a, const double *b, const double *c, const double *d,
           double wa, double wb, double wc, double wd, double *restrict sum) {
  const unsigned mode = flush_begin();
  EACH(i, size) sum[i] = wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i];
  flush_end(mode);
}

void product(long size, const double *x, const double *y, double *restrict out) {
  const unsigned mode = flush_begin();
  EACH(i, size) out[i] = x[i] * y[i];
  flush_end(mode);
}

/* Add a multiple of the scalar product to a sum. Without y, it is the sum of x. */
void add_dot(long size, const double *x, const double *y, double scale, double *sum) {
  const unsigned mode = flush_begin();
  vec sums = {0}, one, other = splat(1);
  long i = 0;
  for (; i + LANES <= size; i += LANES) {
    memcpy(&one, x + i, sizeof one);
    if (y) memcpy(&other, y + i, sizeof other);
    sums += one * other;
  }
  for (; i < size; i++) sums[0] += y ? x[i] * y[i] : x[i];
  *sum += scale * lane_sum(sums);
  flush_end(mode);
}

void peak(long size, const double *x, double *most) { *most = largest_magnitude(size, x); }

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

void within(double x, double above, double up_to, double *flag) { *flag = above < x && x <= up_to; }

/* Set some entries of `inverse` to that of a mass with dashpots. */
void invert_with_dashpots(long count, const int64_t *at, const double *mass, const double *dashpots,
                          double kick, double *inverse) {
  EACH(i, count) inverse[at[i]] = 1 / (mass[i] + kick * dashpots[i]);
}

/* Add forces to those of some entries that are not before the first. */
void add_at(long count, const int64_t *entries, const double *forces, long first, double *a) {
  EACH(k, count) if (entries[k] >= first) a[entries[k]] += forces[k];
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

