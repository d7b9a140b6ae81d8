/* The words of kernels/simd.h for a GPU, where a vector has one lane, and those of C that C++ lacks. */

#ifdef __CUDACC_RTC__ /* This compiler has no standard headers. */
typedef long int64_t;
typedef unsigned long uint64_t;
typedef int int32_t;
typedef unsigned uint32_t;
typedef unsigned char uint8_t;
#define INFINITY __longlong_as_double(0x7ff0000000000000)
#define NAN __longlong_as_double(0x7ff8000000000000)
#define UNROLL _Pragma("unroll")
#endif

#define DEVICE 1
#define LANES 1
#define new new_
#define restrict /* It would allow loads that miss what other blocks have written. */
#define __asm__(...)
#define __builtin_prefetch(...) (void)0
#define __builtin_ctz(set) 0
#define __builtin_convertvector(x, type) ((type)(x))
#define INLINE static __forceinline__
#define INDEPENDENT
#define EACH(i, n) for (long i = 0; i < (n); i++)
#define LANE(x, l) (x)

typedef double vec;
typedef int bits; /* Only the lowest bit counts, so that ~ negates a comparison. */

INLINE vec splat(double x) { return x; }
INLINE unsigned lanes_of(bits test) { return test & 1; }
INLINE int any(bits test) { return test & 1; }
INLINE vec pick(bits test, vec a, vec b) { return test & 1 ? a : b; }
INLINE vec v_lt(vec a, vec b) { return a < b; }
INLINE vec v_le(vec a, vec b) { return a <= b; }
INLINE vec v_eq(vec a, vec b) { return a == b; }
INLINE vec v_where(vec test, vec a, vec b) { return test != 0 ? a : b; }
INLINE vec v_min(vec a, vec b) { return a < b ? a : b; }
INLINE vec v_max(vec a, vec b) { return a > b ? a : b; }
INLINE vec v_abs(vec a) { return fabs(a); }
INLINE vec v_atan2(vec a, vec b) { return atan2(a, b); }
INLINE vec v_log(vec x) { return x > 0 ? log(x) : NAN; }
INLINE vec v_exp(vec x) { return exp(v_min(709, v_max(-708, x))); }
INLINE vec v_rcbrt(vec x) { return x > 0 ? rcbrt(x) : NAN; }
INLINE double lane_sum(vec a) { return a; }

#define LANEWISE(f) INLINE vec v_##f(vec a) { return f(a); }
LANEWISE(sqrt) LANEWISE(sin) LANEWISE(cos) LANEWISE(tan) LANEWISE(asin) LANEWISE(acos)
LANEWISE(atan) LANEWISE(sinh) LANEWISE(cosh) LANEWISE(tanh) LANEWISE(erf) LANEWISE(floor)

/* Subnormal numbers are as fast as any other here. */
INLINE unsigned flush_begin(void) { return 0; }
INLINE void flush_end(unsigned) {}
