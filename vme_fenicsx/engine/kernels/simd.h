/* Arithmetic on LANES tiles at once, in the vector types of GCC and Clang. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t bits __attribute__((vector_size(8 * LANES)));
typedef uint64_t ubits __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define INDEPENDENT _Pragma("GCC ivdep")
#define EACH(i, n) for (long i = 0; i < (n); i++)

#define LANE(x, l) (x)[l]

/* A GPU compiles the same code with engine/gpu/scalar.h and team.h in place of this file. It leaves out
   what lies between `#if !DEVICE` and its commented `#endif`, and shares the loops of a TEAM function
   among its threads. Here the team is one thread. */
#define DEVICE 0
#define TEAM
#define LEADER 1
#define IN_PARALLEL EACH
#define team_sync() (void)0
#define team_reduce(values, count, maxima)
#define team_sum(x) (x)
#define team_max(x) (x)

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec pick(bits test, vec a, vec b) { return (vec)((test & (bits)a) | (~test & (bits)b)); }
INLINE vec v_lt(vec a, vec b) { return pick(a < b, splat(1), splat(0)); }
INLINE vec v_le(vec a, vec b) { return pick(a <= b, splat(1), splat(0)); }
INLINE vec v_eq(vec a, vec b) { return pick(a == b, splat(1), splat(0)); }
INLINE vec v_where(vec test, vec a, vec b) { return pick(test != 0, a, b); }
INLINE vec v_min(vec a, vec b) { return pick(a < b, a, b); }
INLINE vec v_max(vec a, vec b) { return pick(a > b, a, b); }
INLINE vec v_abs(vec a) { return (vec)((bits)a & INT64_MAX); }

/* The lanes in which a comparison holds, as the bits of a number. */
INLINE unsigned lanes_of(bits test) {
#if LANES == 8 && defined(__AVX512DQ__)
  typedef long long words __attribute__((vector_size(64)));
  return __builtin_ia32_cvtq2mask512((words)test);
#elif LANES == 4 && defined(__AVX__)
  return __builtin_ia32_movmskpd256((vec)test);
#else
  unsigned set = 0;
  EACH(l, LANES) set |= (test[l] & 1) << l;
  return set;
#endif
}

INLINE int any(bits test) { return lanes_of(test) != 0; }

#define LANEWISE(f) \
  INLINE vec v_##f(vec a) { EACH(l, LANES) a[l] = f(a[l]); return a; }
LANEWISE(sqrt) LANEWISE(sin) LANEWISE(cos) LANEWISE(tan) LANEWISE(asin) LANEWISE(acos)
LANEWISE(atan) LANEWISE(sinh) LANEWISE(cosh) LANEWISE(tanh) LANEWISE(erf) LANEWISE(floor)
INLINE vec v_atan2(vec a, vec b) { EACH(l, LANES) a[l] = atan2(a[l], b[l]); return a; }

INLINE double lane_sum(vec a) { double s = 0; EACH(l, LANES) s += a[l]; return s; }

/* With x = 2^k m and m within a factor sqrt 2 of 1, log m = 2 atanh((m - 1) / (m + 1)). */
INLINE vec v_log(vec x) {
  const ubits exponent = ((ubits)x + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
  const vec m = (vec)((ubits)x - ((exponent - 1023) << 52));
  const vec k = (vec)(exponent | 0x4330000000000000) - (0x1p52 + 1023);
  const vec s = (m - 1) / (m + 1), z = s * s, y = z * z;
  const vec even = 2. + y * (2. / 5 + y * (2. / 9 + y * (2. / 13 + y * (2. / 17))));
  const vec odd = 2. / 3 + y * (2. / 7 + y * (2. / 11 + y * (2. / 15 + y * (2. / 19))));
  return pick(x > 0, k * M_LN2 + s * (even + z * odd), splat(NAN));
}

/* With x = k log 2 + r, exp x = 2^k times the Taylor series in r. */
INLINE vec v_exp(vec x) {
  x = v_min(splat(709), v_max(splat(-708), x));
  const vec rounded = x * M_LOG2E + 0x1.8p52, k = rounded - 0x1.8p52;
  const vec r = (x - k * 0x1.62e42fp-1) - k * 0x1.df473de6af279p-26, z = r * r;
  const vec even = 1. + z * (1. / 2 + z * (1. / 24 + z * (1. / 720 + z * (1. / 40320
                   + z * (1. / 3628800 + z * (1. / 479001600))))));
  const vec odd = 1. + z * (1. / 6 + z * (1. / 120 + z * (1. / 5040 + z * (1. / 362880
                  + z * (1. / 39916800)))));
  return (even + r * odd) * (vec)(((ubits)rounded + 1023) << 52);
}

/* x^(-1/3), which isochoric invariants need: a guess from the exponent's bits, then two steps of
   fourth order and one of Newton's. */
INLINE vec v_rcbrt(vec x) {
  vec y = (vec)(0x553ef0ff00000000 - (((ubits)x >> 32) * 0x55555555));
  UNROLL EACH(k, 2) {
    const vec e = 1 - x * y * (y * y);
    y += y * e * (1. / 3 + e * (2. / 9 + e * (14. / 81)));
  }
  y += y * (1. / 3) * (1 - x * y * (y * y));
  return pick(x > 0, y, splat(NAN));
}

/* Every library exports this, and is checked with it before it is cached. It fails if the compiler
   reorders sums or assumes that there is no NaN. `out` has five rows of n vectors. */
void known_values(long n, const vec *x, vec *out) {
  EACH(i, n) {
    out[i] = v_log(x[i]);
    out[n + i] = v_exp(x[i]);
    out[2 * n + i] = v_rcbrt(x[i]);
    out[3 * n + i] = (x[i] + 0x1.8p52) - 0x1.8p52;
    out[4 * n + i] = pick(x[i] != x[i], splat(1), splat(0));
  }
}

/* Ahead of a wave the values decay into subnormal numbers, which are slow: flush them. */
#ifdef __x86_64__
INLINE unsigned flush_begin(void) {
  unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
  return mode;
}
INLINE void flush_end(unsigned mode) { __builtin_ia32_ldmxcsr(mode); }
#else
INLINE unsigned flush_begin(void) { return 0; }
INLINE void flush_end(unsigned mode) { (void)mode; }
#endif
