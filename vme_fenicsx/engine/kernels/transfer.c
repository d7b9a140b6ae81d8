/* Transfers between nodal values in lane layout and the unknowns of the interface.
   The loader defines DIM and the TILES in a block. An unknown has DIM components side by side. */

/* The functions of one place: a dense matrix on some nodes. */
typedef struct { long rows, columns, first_row, first_column, first_value; } Piece;

typedef struct {
  long blocks, nodes, shared, piece_count, columns, unknowns;
  const int64_t *start;   /* [block + 1]: the block's range in `nodal` */
  const int32_t *nodal;   /* pairs: an offset in the block, and the unknown that is that node */
  const int32_t *modal;   /* [block][column][lane]: the function's unknown, or -1 */
  const Piece *pieces;
  const int32_t *rows;
  const double *values;   /* by node, and then by column */
  const double *panels;   /* the same by group of columns, node, and column in the group */
  vec *work;              /* [column][DIM] */
} Transfer;

#if !DEVICE /* engine/gpu/transfer.py makes sparse matrices of it. */

enum { GROUP = 4 }; /* Columns are padded to a multiple of this, and summed together. */

/* r = transpose(P) f. Nodes that are unknowns themselves are left zero in f. */
void collect(const Transfer *T, vec *f, double *r) {
  const unsigned mode = flush_begin();
  memset(r, 0, T->unknowns * DIM * sizeof(double));
  EACH(b, T->blocks) {
    vec *block = f + b * T->nodes * DIM;
    for (long k = T->start[b]; k < T->start[b + 1]; k++) {
      double *value = (double *)block + T->nodal[2 * k], *sum = r + (long)T->nodal[2 * k + 1] * DIM;
      UNROLL EACH(c, DIM) sum[c] += value[c * LANES], value[c * LANES] = 0;
    }
    for (const Piece *p = T->pieces; p < T->pieces + T->piece_count; p++)
      for (long first = 0; first < p->columns; first += GROUP) {
        vec sum[GROUP][DIM] = {0};
        EACH(i, p->rows) {
          const vec *value = block + T->rows[p->first_row + i] * DIM;
          const double *weight = T->panels + p->first_value + first * p->rows + i * GROUP;
          UNROLL EACH(j, GROUP) UNROLL EACH(c, DIM) sum[j][c] += weight[j] * value[c];
        }
        const int32_t *unknown = T->modal + (b * T->columns + p->first_column + first) * LANES;
        EACH(j, GROUP) EACH(l, LANES) if (unknown[j * LANES + l] >= 0)
          UNROLL EACH(c, DIM) r[(long)unknown[j * LANES + l] * DIM + c] += sum[j][c][l];
      }
  }
  flush_end(mode);
}

/* a = P q on the shared nodes. Then, unless v is null, v += kick a and a -= damping v there. */
void spread(const Transfer *T, const double *q, vec *a, vec *v, double kick, double damping) {
  const unsigned mode = flush_begin();
  EACH(b, T->blocks) {
    const long o = b * T->nodes * DIM;
    vec *block = a + o;
    memset(block, 0, T->shared * DIM * sizeof(vec));
    const int32_t *unknown = T->modal + b * T->columns * LANES;
    EACH(j, T->columns) EACH(l, LANES) {
      const long i = unknown[j * LANES + l];
      UNROLL EACH(c, DIM) T->work[j * DIM + c][l] = i < 0 ? 0 : q[i * DIM + c];
    }
    for (const Piece *p = T->pieces; p < T->pieces + T->piece_count; p++) EACH(i, p->rows) {
      const double *weight = T->values + p->first_value + i * p->columns;
      const vec *work = T->work + p->first_column * DIM;
      vec sum[GROUP][DIM] = {0}, *value = block + T->rows[p->first_row + i] * DIM;
      for (long first = 0; first < p->columns; first += GROUP)
        UNROLL EACH(j, GROUP) UNROLL EACH(c, DIM)
          sum[j][c] += weight[first + j] * work[(first + j) * DIM + c];
      UNROLL EACH(j, GROUP) UNROLL EACH(c, DIM) value[c] += sum[j][c];
    }
    for (long k = T->start[b]; k < T->start[b + 1]; k++) {
      double *value = (double *)block + T->nodal[2 * k];
      UNROLL EACH(c, DIM) value[c * LANES] = q[(long)T->nodal[2 * k + 1] * DIM + c];
    }
    if (v) for (long i = o; i < o + T->shared * DIM; i++) {
      v[i] += kick * a[i];
      a[i] -= damping * v[i];
    }
  }
  flush_end(mode);
}

#endif /* !DEVICE */

/* The nodes of some tiles from `shared` on, whose `length` entries in a nodal array begin at `first`. */
typedef struct { long first, length, nodes, shared; const int64_t *pattern; const double *inverse_mass; } Finished;

/* Add forces to some entries of a nodal array a. Finished nodes already hold accelerations, and have
   had their kick, so they get the change that the force makes to both. */
TEAM void push(const Finished *F, const Stage *stage, long count, const int64_t *entries, const double *forces,
               double *a, double *v) {
  const double kick = stage->kept_kick, kept = 1 - stage->damping * kick, *masses = 0;
  const uint64_t first = F->first, length = F->length, shared = F->shared, size = F->nodes * DIM * TILES;
  uint64_t start = -size; /* Of the block of the last entry. */
  a += first, v += first;
  IN_PARALLEL(k, count) {
    const uint64_t i = entries[k] - first;
    if (i >= length) continue;
    if (i - start >= size) start = i / size * size, masses = F->inverse_mass + F->pattern[i / size] * F->nodes * TILES;
    const uint32_t node = (i - start) / (TILES * DIM);
    if (node < shared) a[i] += forces[k];
    else {
      const double rate = forces[k] * masses[node * TILES + i % TILES];
      v[i] += kick * rate;
      a[i] += rate * kept;
    }
  }
}
