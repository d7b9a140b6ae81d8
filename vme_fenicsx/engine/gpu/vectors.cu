/* A GPU's loops for kernels/vectors.c, transfer.c and elimination.c. */

TEAM void multiply(const Sparse *matrix, const double *x, double scale, long add, double *y) {
  const Sparse S = *matrix;
  if (S.rows) sum_rows(
      S.rows, S.start[S.rows] / S.rows, [&](long row, int from, int stride) { return row_sum(&S, x, row, from, stride); },
      [&](long row, double sum) { y[S.at[row]] = add ? y[S.at[row]] + scale * sum : scale * sum; });
}

/* A block of threads takes a block of tiles, with as many threads for each column as it can. */
TEAM void widest_range(long blocks, long nodes, long width, const double *u, double *most) {
  int run = THREADS;
  while (run * width > THREADS) run /= 2;
  double widest = 0;
  for (long b = BLOCK; b < blocks; b += SHARED.blocks) {
    double ends[2] = {-INFINITY, -INFINITY};
    if (THREAD / run < width) for (long n = THREAD % run; n < nodes; n += run) {
      const double x = u[(b * nodes + n) * width + THREAD / run];
      ends[0] = larger(x, ends[0]), ends[1] = larger(-x, ends[1]);
    }
    reduce_runs(ends, 2, 2, run);
    widest = larger(ends[0] + ends[1], widest);
  }
  widest = team_max(widest);
  if (LEADER) *most = larger(widest, *most);
}

/* In the first entries of each block of a nodal array: v += kick a; a -= damping v. */
TEAM void kick_first(long blocks, long size, long count, double *a, double *v, double kick, double damping) {
  IN_PARALLEL(item, blocks * count) {
    const long i = item / count * size + item % count;
    v[i] += kick * a[i];
    if (damping) a[i] -= damping * v[i];
  }
}

/* A sparse matrix on the nodes of every tile, with `lanes` tiles in a block and `width` entries to a node.
   Each of its rows gives one node. A tile has the values that `choice` names, as [pattern][lane]. */
typedef struct {
  long rows, nodes, blocks, width, lanes;
  const int64_t *start, *pattern, *choice;
  const int32_t *node, *column;
  const double *value;    /* [matrix][entry] */
  const double *diagonal; /* [pattern][row][lane], or null for ones */
} Pass;

/* y = matrix x + diagonal own, in the rows of a pass. `own` may be null, and y may be it. */
TEAM void take_pass(const double *x, const Pass *pass, const double *own, double *y) {
  const Pass P = *pass;
  const long entries = P.start[P.rows];
  struct Place { long row, first, pattern, lane; };
  const auto place = [&](unsigned item) { /* Dividing short numbers is several times as fast. */
    const unsigned width = P.width, rows = P.rows, lanes = P.lanes, column = item % width, block = item / width / rows;
    return Place{item / width % rows, block * P.nodes * P.width + column, P.pattern[block], column % lanes};
  };
  sum_rows(
      P.blocks * P.rows * P.width, entries / P.rows,
      [&](long item, int from, int stride) {
        const Place at = place(item);
        const double *value = P.value + P.choice[at.pattern * P.lanes + at.lane] * entries;
        double sum = 0;
        for (long k = P.start[at.row] + from; k < P.start[at.row + 1]; k += stride)
          sum += value[k] * x[at.first + P.column[k] * P.width];
        return sum;
      },
      [&](long item, double sum) {
        const Place at = place(item);
        const long i = at.first + P.node[at.row] * P.width;
        if (own) sum += P.diagonal ? own[i] * P.diagonal[(at.pattern * P.rows + at.row) * P.lanes + at.lane] : own[i];
        y[i] = sum;
      });
}
