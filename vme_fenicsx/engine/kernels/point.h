/* What a law with memory or smoothing knows at a quadrature point, beside F, and what it finds
   there. The inputs are named as the symbols of `model/law.py`. Plain laws ignore it. */
typedef struct {
  vec shift, thickness, flow, ep, rate, dt, w, spacing, intact, overlap;
  vec J, swelling, across[2];
  vec mean, power, work; /* times the weight: the mean stress, viscosity's power, and dissipation */
  vec margin[DIM];       /* one is negative if a crack starts */
  vec stored, load;      /* without the crack: the energy, and the stress that the crack limits */
  vec trial[TRIAL];
  vec strength[4], hardening[4]; /* a yield stress with its two slopes: at no rate, and at `rate` */
  vec own[HISTORY + 1];          /* room for a history */
  const vec *h;                  /* the history before a step */
  vec *next, *k;                 /* that after it, and the first point's weights of relaxation */
  const vec *source, *target;    /* where the two are stored */
} Point;

/* The first entries of `trial`. */
enum { STRESS, STIFFNESS, THETA, STRAIN, SQUARED_STRESS };

/* law_measure gives the energy, the stress left across the thickness, J at the point, and then
   the integrands: J, the first Piola-Kirchhoff stress, the Kirchhoff stress and the plastic strain. */
enum { MEASURES = 23 };

/* Functions of such laws take a group of `n` points at once: those of up to GROUPED elements, or
   on a GPU a single one. */
#define GROUPED ((POINTS + 7) / POINTS)
#define GROUP (DEVICE ? 1 : GROUPED * POINTS)
#define EACH_POINT _Pragma("GCC unroll 1") EACH(g, n)
typedef vec Tensor[DIM * DIM];

enum { CACHE_LINE = 64, BYTES_AHEAD = 4096 };

/* Ask for some vectors that will soon be needed. */
INLINE void prefetch(const void *start, const long count) {
  UNROLL for (long byte = 0; byte < count * (long)sizeof(vec); byte += CACHE_LINE)
    __builtin_prefetch((const char *)start + byte);
}

/* Ask for the history that comes some points later. The processor's own guesses come too late.
   A burst of requests helps little, so the callers spread them over an element's work. */
INLINE void expect(const int law, const vec *history) {
  prefetch((const char *)history + BYTES_AHEAD, SIZE(law));
}

/* A table at x: its value, its slope, zero, and the end of that straight piece. Each row has a
   start, the value there, the slope and the end. */
INLINE void look_up(const double (*rows)[4], const long count, vec x, vec *out) {
  vec start = splat(rows[0][0]), value = splat(rows[0][1]), slope = splat(rows[0][2]);
  vec end = splat(rows[0][3]);
  if (count <= 32) {
    for (long i = 1; i < count; i++) {
      const bits beyond = x >= rows[i][0];
      if (count > 4 && !any(beyond)) break;
      start = pick(beyond, splat(rows[i][0]), start);
      value = pick(beyond, splat(rows[i][1]), value);
      slope = pick(beyond, splat(rows[i][2]), slope);
      end = pick(beyond, splat(rows[i][3]), end);
    }
  } else {
    long row[LANES] = {0};
    for (long left = count; left > 1; left -= left / 2)
      UNROLL EACH(l, LANES) row[l] += (rows[row[l] + left / 2][0] <= LANE(x, l)) * (left / 2);
    UNROLL EACH(l, LANES) {
      const double *found = rows[row[l]];
      LANE(start, l) = found[0], LANE(value, l) = found[1], LANE(slope, l) = found[2], LANE(end, l) = found[3];
    }
  }
  out[0] = value + slope * (x - start), out[1] = slope, out[2] = splat(0), out[3] = end;
}
