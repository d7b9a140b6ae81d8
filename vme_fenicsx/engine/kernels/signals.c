/* Signals: expression graphs and tables in time, as data. */

enum {
  OP_add, OP_mul, OP_div, OP_pow, OP_lt, OP_le, OP_eq, OP_where, OP_abs, OP_sqrt, OP_rcbrt, OP_exp, OP_log,
  OP_sin, OP_cos, OP_tan, OP_asin, OP_acos, OP_atan, OP_atan2, OP_sinh, OP_cosh, OP_tanh, OP_erf, OP_floor
};

/* It sets `size` values from `result` on. An argument has as many, or with a stride of 0 only one. */
typedef struct { long op, result, size, argument[3], stride[3]; } Operation;

/* The time is the first of the values, and the signal's are those from `result` on. With samples it is
   instead their interpolant, or its derivative of some order. */
typedef struct {
  long count, result, stride, size, samples, order;
  const Operation *operations;
  double *values;
  const double *times, *heights;
} Signal;

static double interpolate(const Signal *S, double t) {
  long after = 0; /* the first sample that is later */
  for (long left = S->samples; left > 0;) {
    if (S->times[after + left / 2] <= t) after += left / 2 + 1, left -= left / 2 + 1;
    else left /= 2;
  }
  if (S->order > 1 || after == 0 || after == S->samples) return S->order ? 0 : S->heights[after - (after > 0)];
  const double slope = (S->heights[after] - S->heights[after - 1]) / (S->times[after] - S->times[after - 1]);
  return S->order ? slope : S->heights[after - 1] + slope * (t - S->times[after - 1]);
}

#define ARGUMENT(k) values[O->argument[k] + i * O->stride[k]]
#define CASE(name, formula) \
  case OP_##name: IN_PARALLEL(i, O->size) { const double a = ARGUMENT(0); values[O->result + i] = formula; } break;
#define UNARY(name) CASE(name, name(a))

static const double *evaluate(const Signal *S, double t) {
  double *values = S->values;
  team_sync();
  if (LEADER) values[0] = S->samples ? interpolate(S, t) : t;
  for (const Operation *O = S->operations; team_sync(), O < S->operations + S->count; O++) switch (O->op) {
    CASE(add, a + ARGUMENT(1)) CASE(mul, a * ARGUMENT(1)) CASE(div, a / ARGUMENT(1))
    CASE(lt, a < ARGUMENT(1)) CASE(le, a <= ARGUMENT(1)) CASE(eq, a == ARGUMENT(1))
    CASE(pow, pow(a, ARGUMENT(1))) CASE(atan2, atan2(a, ARGUMENT(1))) CASE(rcbrt, pow(a, -1. / 3))
    CASE(where, a != 0 ? ARGUMENT(1) : ARGUMENT(2)) CASE(abs, fabs(a))
    UNARY(sqrt) UNARY(exp) UNARY(log) UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos)
    UNARY(atan) UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(erf) UNARY(floor)
  }
  return values + S->result;
}

/* A formula such as sqrt(t) has no derivative at an instant. Any value will do there. */
TEAM void sample(const Signal *S, double t, double *out) {
  const double *values = evaluate(S, t);
  IN_PARALLEL(i, S->size) out[i] = S->order && !isfinite(values[i * S->stride]) ? 0 : values[i * S->stride];
}

/* The integral over a short interval, by two Gauss points. */
TEAM void integrate(const Signal *S, double start, double end, double *out) {
  EACH(k, 2) {
    const double *values = evaluate(S, start + (0.5 + (2 * k - 1) * sqrt(3.) / 6) * (end - start));
    IN_PARALLEL(i, S->size) out[i] = k ? (end - start) / 2 * (out[i] + values[i * S->stride]) : values[i * S->stride];
  }
}
