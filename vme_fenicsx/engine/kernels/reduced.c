/* The force of reduced tiles: dense products over a batch of tiles, and a few stress points.

   It follows the generated code of elements.c. A tile's coefficients are held as DIM rows of
   `width` doubles. Here the lanes run along those rows and across the points, not across tiles. */

enum { ROWS = 6, PANEL = LANES == 8 ? 4 : 2, BATCH = 24 };

/* Tiles of one kind. Matrices are cut into panels of PANEL vectors, each stored row by row. */
typedef struct {
  long tiles, functions, width, points, data_count, rotate;
  const int32_t *unknowns; /* [tile][function] */
  const int64_t *laws;     /* [vector of points] */
  const vec *data;         /* [vector of points][data_count], the weights first */
  const vec *stiffness;    /* Less what the points integrate of it. */
  const vec *gradient;     /* From a row of coefficients to [DIM][points]. */
  const vec *divergence;   /* Minus its transpose. */
  const vec *mean;         /* [DIM][width]: the weights of the tile's mean gradient */
  const vec *position;     /* [DIM][width]: the coefficients of the undeformed position */
  double *work;
} Group;

INLINE void panel(const int count, const int add, long inner, const double *x, const vec *matrix,
                  vec *y, long stride) {
  vec sum[ROWS][PANEL];
  UNROLL EACH(r, ROWS) UNROLL EACH(j, count) sum[r][j] = add ? y[r * stride + j] : splat(0);
  EACH(k, inner) UNROLL EACH(r, ROWS) UNROLL EACH(j, count)
    sum[r][j] += x[r * inner + k] * matrix[k * count + j];
  UNROLL EACH(r, ROWS) UNROLL EACH(j, count) y[r * stride + j] = sum[r][j];
}

/* y = x times a matrix, or that added to y. */
static void product(long rows, long inner, long columns, const double *x, const vec *matrix,
                    double *y, int add) {
  const long vectors = columns / LANES;
  for (long first = 0; first < vectors; first += PANEL) {
    const long count = vectors - first < PANEL ? vectors - first : PANEL;
    for (long r = 0; r < rows; r += ROWS) UNROLL EACH(known, PANEL) if (count == known + 1)
      panel(known + 1, add, inner, x + r * inner, matrix + first * inner,
            (vec *)y + r * vectors + first, vectors);
  }
}

INLINE double dot(const vec *a, const vec *b, long vectors) {
  vec sum = splat(0);
  EACH(k, vectors) sum += a[k] * b[k];
  return lane_sum(sum);
}

#if DIM == 3
/* Sets the cofactors, and returns the determinant. */
INLINE double cofactors(double A[3][3], double C[3][3]) {
  UNROLL EACH(i, 3) UNROLL EACH(j, 3)
    C[i][j] = A[(i + 1) % 3][(j + 1) % 3] * A[(i + 2) % 3][(j + 2) % 3]
            - A[(i + 1) % 3][(j + 2) % 3] * A[(i + 2) % 3][(j + 1) % 3];
  return A[0][0] * C[0][0] + A[0][1] * C[0][1] + A[0][2] * C[0][2];
}
#endif

/* The polar decomposition R U of a tile's mean deformation gradient. */
typedef struct { double R[DIM][DIM], U[DIM][DIM]; } Frame;

INLINE void decompose(double F[DIM][DIM], Frame *frame) {
  double (*R)[DIM] = frame->R;
#if DIM == 1
  R[0][0] = 1;
#elif DIM == 2
  const double c = F[0][0] + F[1][1], s = F[1][0] - F[0][1], scale = 1 / sqrt(c * c + s * s);
  R[0][0] = R[1][1] = c * scale, R[1][0] = s * scale, R[0][1] = -s * scale;
#else
  memcpy(R, F, sizeof frame->R);
  EACH(iteration, 7) { /* Newton's method: round-off for stretches from 1/4 to 4. */
    double C[3][3];
    const double scale = 0.5 / cofactors(R, C);
    UNROLL EACH(i, 3) UNROLL EACH(j, 3) R[i][j] = 0.5 * R[i][j] + scale * C[i][j];
  }
#endif
  memset(frame->U, 0, sizeof frame->U);
  UNROLL EACH(i, DIM) UNROLL EACH(j, DIM) UNROLL EACH(k, DIM) frame->U[i][j] += R[k][i] * F[k][j];
}

/* Gather a tile's displacement, and restate it in the frame that turns with the tile. */
INLINE void to_frame(const Group *G, long tile, const double *u, double *x, Frame *frame) {
  const long width = G->width, n = width / LANES;
  const int32_t *unknown = G->unknowns + tile * G->functions;
  EACH(a, G->functions) UNROLL EACH(i, DIM) x[i * width + a] = u[(long)unknown[a] * DIM + i];
  /* A failed step may have left NaN in the spare lanes, which a product with 0 would spread. */
  for (long a = G->functions; a < width; a++) UNROLL EACH(i, DIM) x[i * width + a] = 0;
  if (!G->rotate) return;
  vec *rows = (vec *)x;
  double F[DIM][DIM];
  UNROLL EACH(i, DIM) UNROLL EACH(j, DIM) F[i][j] = (i == j) + dot(rows + i * n, G->mean + j * n, n);
  decompose(F, frame);
  EACH(k, n) {
    vec turned[DIM] = {0};
    UNROLL EACH(i, DIM) UNROLL EACH(j, DIM)
      turned[i] += frame->R[j][i] * rows[j * n + k] + (frame->R[j][i] - (i == j)) * G->position[j * n + k];
    UNROLL EACH(i, DIM) rows[i * n + k] = turned[i];
  }
}

/* Turn a tile's force back and add it to f. The frame follows the displacement, which adds a
   couple that cancels the torque left by the cubature: the force then has a potential. */
INLINE void from_frame(const Group *G, long tile, const double *x, double *local, Frame *frame,
                       double *f) {
  const long width = G->width, n = width / LANES;
  if (G->rotate) {
    vec *rows = (vec *)local, moment[DIM][DIM] = {0};
    EACH(k, n) UNROLL EACH(i, DIM) UNROLL EACH(j, DIM)
      moment[i][j] += (G->position[i * n + k] + ((const vec *)x)[i * n + k]) * rows[j * n + k];
    double spin[DIM][DIM] = {0}, trace = 0;
    UNROLL EACH(i, DIM) trace += frame->U[i][i];
#if DIM == 2
    spin[1][0] = lane_sum(moment[0][1] - moment[1][0]) / trace, spin[0][1] = -spin[1][0];
#elif DIM == 3
    double A[3][3], C[3][3];
    UNROLL EACH(i, 3) UNROLL EACH(j, 3) A[i][j] = (i == j) * trace - frame->U[i][j];
    const double scale = 1 / cofactors(A, C);
    UNROLL EACH(j, 3) {
      const double torque = lane_sum(moment[(j + 1) % 3][(j + 2) % 3] - moment[(j + 2) % 3][(j + 1) % 3]);
      UNROLL EACH(i, 3) {
        spin[(i + 2) % 3][(i + 1) % 3] += scale * C[i][j] * torque;
        spin[(i + 1) % 3][(i + 2) % 3] -= scale * C[i][j] * torque;
      }
    }
#endif
    EACH(k, n) {
      vec turned[DIM] = {0};
      UNROLL EACH(j, DIM) {
        vec force = rows[j * n + k];
        UNROLL EACH(l, DIM) if (l != j) force -= spin[j][l] * G->mean[l * n + k];
        UNROLL EACH(i, DIM) turned[i] += frame->R[i][j] * force;
      }
      UNROLL EACH(i, DIM) rows[i * n + k] = turned[i];
    }
  }
  const int32_t *unknown = G->unknowns + tile * G->functions;
  EACH(a, G->functions) UNROLL EACH(i, DIM) f[(long)unknown[a] * DIM + i] += local[i * width + a];
}

/* The work space of a batch: displacements, forces, and gradients that become stresses. */
typedef struct { long count; double *x, *f, *H; Frame frames[BATCH]; } Batch;

static void begin(const Group *G, long first, const double *u, Batch *B) {
  const long size = DIM * G->width;
  B->count = G->tiles - first < BATCH ? G->tiles - first : BATCH;
  B->x = G->work, B->f = B->x + BATCH * size, B->H = B->f + BATCH * size;
  EACH(t, B->count) to_frame(G, first + t, u, B->x + t * size, B->frames + t);
  product(B->count * DIM, G->width, DIM * G->points, B->x, G->gradient, B->H, 0);
}

enum { FORCE, ENERGY, STIFFENING };

/* One vector of points in each tile of a batch. The stress replaces the gradient. */
INLINE void at_points(const int law, const int job, const Group *G, Batch *B, long p, vec *result) {
  const long n = G->points / LANES;
  const vec *weight = G->data + p * G->data_count, *c = weight + 1;
  EACH(t, B->count) {
    vec *H = (vec *)B->H + t * DIM * DIM * n + p, F[DIM * DIM], out[MEASURES];
    UNROLL EACH(k, DIM * DIM) F[k] = k % (DIM + 1) ? H[k * n] : H[k * n] + 1;
    if (job == FORCE) {
      law_stress(law, F, F, c, splat(0), *weight, 0, out);
      UNROLL EACH(k, DIM * DIM) H[k * n] = out[k];
      *result = v_min(*result, pick(out[DIM * DIM] == out[DIM * DIM], out[DIM * DIM], splat(-INFINITY)));
    } else if (job == ENERGY) {
      law_measure(law, F, F, c, splat(0), *weight, 0, out);
      result[0] += out[0], result[1] = v_max(result[1], out[1]);
    } else {
      law_stiffening(law, F, F, c, splat(0), splat(1), 0, out);
      *result = v_max(out[0], *result);
    }
  }
}

#define EACH_SAMPLE(job, result) \
  EACH(p, G->points / LANES) FOR_LAW(G->laws[p], at_points, job, G, &B, p, result)

/* Subtract the internal force from f, and report the least det F at the points. */
void reduced_force(const Group *G, const double *u, double *f, Report *report) {
  const unsigned mode = flush_begin();
  const long size = DIM * G->width;
  vec lowest = splat(INFINITY);
  Batch B;
  for (long first = 0; first < G->tiles; first += BATCH) {
    begin(G, first, u, &B);
    EACH_SAMPLE(FORCE, &lowest);
    product(B.count, size, size, B.x, G->stiffness, B.f, 0);
    product(B.count * DIM, DIM * G->points, G->width, B.H, G->divergence, B.f, 1);
    EACH(t, B.count) from_frame(G, first + t, B.x + t * size, B.f + t * size, B.frames + t, f);
  }
  EACH(l, LANES) report->lowest_J = fmin(report->lowest_J, lowest[l]);
  flush_end(mode);
}

/* Adds the strain energy to sums[0], and raises sums[1] to the stress left in plane stress. */
void reduced_energy(const Group *G, const double *u, double *sums) {
  const unsigned mode = flush_begin();
  const long size = DIM * G->width;
  vec result[2] = {0};
  Batch B;
  for (long first = 0; first < G->tiles; first += BATCH) {
    begin(G, first, u, &B);
    EACH_SAMPLE(ENERGY, result);
    product(B.count, size, size, B.x, G->stiffness, B.f, 0);
    sums[0] -= dot((vec *)B.x, (vec *)B.f, B.count * size / LANES) / 2;
  }
  sums[0] += lane_sum(result[0]);
  EACH(l, LANES) sums[1] = fmax(sums[1], result[1][l]);
  flush_end(mode);
}

/* Raise `most` to a squared frequency at rest, times the largest stiffening of a point. */
void reduced_stiffening(const Group *G, const double *u, double rest, double *most) {
  const unsigned mode = flush_begin();
  vec largest = splat(1);
  Batch B;
  for (long first = 0; first < G->tiles; first += BATCH) {
    begin(G, first, u, &B);
    EACH_SAMPLE(STIFFENING, &largest);
  }
  EACH(l, LANES) *most = fmax(*most, rest * largest[l]);
  flush_end(mode);
}

/* The prediction of a stage, with A = load, or 0. The outputs may be the inputs. */
void predict(const Stage *S, long size, const double *u, const double *v, const double *a, const double *e,
             const double *load, double *U, double *V, double *A, Report *report) {
  const unsigned mode = flush_begin();
  const double uv = S->uv, ua = S->ua, vv = S->keep, va = vv * S->va, ve = vv * S->ve;
  int64_t broken = 0;
  _Pragma("GCC ivdep") EACH(i, size) {
    const double speed = v[i], rate = a[i], earlier = e[i], moved = u[i] + uv * speed + ua * rate;
    U[i] = moved;
    V[i] = vv * speed + va * rate + ve * earlier;
    A[i] = 0;
    broken |= !(fabs(moved) < INFINITY);
  }
  if (load) memcpy(A, load, size * sizeof(double));
  if (broken) report->lowest_J = -INFINITY;
  flush_end(mode);
}
