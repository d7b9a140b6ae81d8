/* What the kernels of a step share. */

/* An explicit move from a state (u, v, a) at `start` to (U, V, A) at `time`, with an earlier acceleration e:

       U = u + uv v + ua a;   V = keep (v + va a + ve e);   A = load - internal force(U, V)

   and then, wherever the mass has been solved for:   V += kept_kick A;   A -= damping V.

   The scheme's own `kick` is kept_kick / keep. Mass-proportional damping is implicit: the solves give
   a + damping v, and `keep` takes the second term out again. */
typedef struct { double start, time, uv, ua, va, ve, kick, damping, keep, kept_kick; long evaluations; } Stage;

/* The coefficients of a stage, as a sweep uses them. */
#define COEFFICIENTS(S)                                                                     \
  const double uv = S->uv, ua = S->ua, vv = S->keep, va = vv * S->va, ve = vv * S->ve; \
  const double kick = S->kept_kick, damping = S->damping

/* An array that only the kernels of one processor read. A GPU never copies it. */
typedef double Scratch;

/* What the evaluations of the internal force have seen on this rank. `lowest_J` is the least det F, up
   to 1, or -inf if any was NaN. The works are what materials with history have dissipated in a sweep. */
typedef struct { double lowest_J, viscous_power, plastic_work, viscous_work, fracture_work; } Report;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

INLINE double largest_magnitude(long size, const double *x) {
  vec most = {0}, some;
  double result = 0;
  IN_PARALLEL(i, size / LANES) memcpy(&some, x + i * LANES, sizeof some), most = v_max(v_abs(some), most);
  EACH(i, size % LANES) result = larger(fabs(x[size - 1 - i]), result);
  EACH(l, LANES) result = larger(LANE(most, l), result);
  return team_max(result);
}
