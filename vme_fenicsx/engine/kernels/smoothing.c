/* The smoothing of the change of volume, which `model/smoothing.py` describes.

   The energy sees the dilatation plus a shift, s (projection - identity) times it. That operator is
   symmetric, so the force is the energy's gradient if the mean stress gets the same shift. Without
   MODES, the projection is an average over nodes. */

enum { NODAL_VOLUME, NODAL_SWELLING, NODAL_STRESS };
#define NODAL(T, which) (T->scratch + (2 * DIM + which) * T->nodes)

INLINE void add_to_nodes(const Tiles *T, long e, vec value, vec *sums) {
  UNROLL EACH(n, NODES) sums[T->connectivity[e * NODES + n]] += value;
}

INLINE vec mean_of_nodes(const Tiles *T, long e, const vec *values) {
  vec sum = {0};
  UNROLL EACH(n, NODES) sum += values[T->connectivity[e * NODES + n]];
  return sum * (1. / NODES);
}

/* The projection within an element of some values, which come times their points' weights. */
INLINE void project(const Tiles *T, long e, const vec *weighted, vec *projected) {
  const Mode *modes = T->modes + e * POINTS * MODES;
  vec moments[MODES + 1] = {0};
  UNROLL EACH(q, POINTS) UNROLL EACH(m, MODES) moments[m] += weighted[q] * modes[q * MODES + m];
  UNROLL EACH(q, POINTS) {
    projected[q] = moments[0] * modes[q * MODES];
    UNROLL for (long m = 1; m < MODES; m++) projected[q] += moments[m] * modes[q * MODES + m];
  }
}

/* Before a loop over a term's elements: the nodes' dilatations, and the inverses of their volumes. */
INLINE void average_swelling(const int law, const Tiles *T, const Term *term, const vec *c, const vec *u) {
  if (MODES || !PROJECTED(law)) return;
  vec *volume = NODAL(T, NODAL_VOLUME), *swelling = NODAL(T, NODAL_SWELLING);
  memset(volume, 0, 3 * T->nodes * sizeof(vec));
  for (long e = term->first; e < term->last; e++) EACH(q, POINTS) {
    vec F[DIM * DIM];
    gradient(T, e, q, u, 1, F);
    vec own = swelling_at(law, F);
    left_average(law, T, term, c, e, &own);
    add_to_nodes(T, e, splat(1) * WEIGHT(T, e, q), volume);
    add_to_nodes(T, e, own * WEIGHT(T, e, q), swelling);
  }
  EACH(n, T->nodes) volume[n] = 1 / volume[n], swelling[n] *= volume[n];
}

INLINE void shifts_from(const int law, const Tiles *T, const Term *term, const vec *c, long e,
                        vec F[POINTS][DIM * DIM], vec *shift) {
  vec own[POINTS], weighted[POINTS];
  UNROLL_POINTS EACH(q, POINTS) {
    own[q] = swelling_at(law, F[q]);
    left_average(law, T, term, c, e, own + q);
    weighted[q] = own[q] * WEIGHT(T, e, q);
  }
  if (MODES) project(T, e, weighted, shift);
  else EACH(q, POINTS) shift[q] = mean_of_nodes(T, e, NODAL(T, NODAL_SWELLING));
  UNROLL EACH(q, POINTS) shift[q] = c[SMOOTHING] * (shift[q] - own[q]);
}

INLINE void find_shifts(const int law, const Tiles *T, const Term *term, const vec *c, const vec *u, long e,
                        vec *shift) {
  if (!PROJECTED(law)) return;
  vec F[POINTS][DIM * DIM];
  gradients(T, e, u, 1, F);
  shifts_from(law, T, term, c, e, F, shift);
}

/* Shift the weighted mean stresses within P. An average over nodes is left to `finish_average`. */
INLINE void shift_stresses(const int law, const Tiles *T, const Term *term, const vec *c, long e,
                           vec F[POINTS][DIM * DIM], const vec *weighted, vec P[POINTS][DIM * DIM]) {
  vec projected[POINTS] = {0};
  const vec smoothing = pick(left_average(law, T, term, c, e, 0), splat(0), c[SMOOTHING]);
  if (MODES) project(T, e, weighted, projected);
  else EACH(q, POINTS) add_to_nodes(T, e, weighted[q], NODAL(T, NODAL_STRESS));
  UNROLL_POINTS EACH(q, POINTS) {
    expect_geometry(T->modes + ((e + GROUPED) * POINTS + q) * MODES, MODES);
    add_mean_stress(law, F[q], smoothing * (projected[q] * WEIGHT(T, e, q) - weighted[q]), P[q]);
  }
}

INLINE void finish_average(const int law, const Tiles *T, const Term *term, const vec *c,
                           const vec *u, vec *f) {
  if (MODES || !PROJECTED(law)) return;
  vec *stress = NODAL(T, NODAL_STRESS);
  EACH(n, T->nodes) stress[n] *= c[SMOOTHING] * NODAL(T, NODAL_VOLUME)[n];
  for (long e = term->first; e < term->last; e++) {
    vec F[DIM * DIM], P[POINTS][DIM * DIM] = {0};
    const vec mean = pick(left_average(law, T, term, c, e, 0), splat(0), mean_of_nodes(T, e, stress));
    EACH(q, POINTS) {
      gradient(T, e, q, u, 1, F);
      add_mean_stress(law, F, mean * WEIGHT(T, e, q), P[q]);
    }
    subtract_stresses(T, e, P, f);
  }
}
