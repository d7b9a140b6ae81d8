/* The passes over whole arrays that a frame needs. */

/* Copy the vectors of some tiles from lane layout to [tile][node][3]. */
void unpack(long tiles, long nodes, long dim, const double *lanes, double *restrict rows) {
  enum { RUN = 64 }; /* These nodes stay in cache while each lane takes its part. */
  for (long first = 0; first < tiles; first += LANES) for (long start = 0; start < nodes; start += RUN)
    for (long t = first; t < first + LANES && t < tiles; t++) {
      const double *from = lanes + (first * nodes + start * LANES) * dim + (t - first);
      double *to = rows + (t * nodes + start) * 3;
      EACH(n, nodes - start < RUN ? nodes - start : RUN)
        UNROLL EACH(c, 3) to[3 * n + c] = c < dim ? from[(n * dim + c) * LANES] : 0;
    }
}

void combine(long size, const double *a, const double *b, const double *c, const double *d,
             double wa, double wb, double wc, double wd, double *restrict sum) {
  const unsigned mode = flush_begin();
  EACH(i, size) sum[i] = wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i];
  flush_end(mode);
}
