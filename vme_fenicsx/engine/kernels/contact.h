/* What self-contact and rigid contact share: small vectors, the penalty law, friction, and the nodes
   that they load. The loader defines DIM, and the number of TILES in a block of a nodal array.

   The forces are found for LANES points at once, but added up one by one, in the order of the
   points. So not even the rounding depends on which other points are listed. */

#define AXES(c) UNROLL EACH(c, DIM)

/* For arrays of numbers and arrays of vectors alike. */
#if DIM == 1
#define dot(a, b) ((a)[0] * (b)[0])
#elif DIM == 2
#define dot(a, b) ((a)[0] * (b)[0] + (a)[1] * (b)[1])
#else
#define dot(a, b) ((a)[0] * (b)[0] + (a)[1] * (b)[1] + (a)[2] * (b)[2])
#endif

#define EACH_SET(l, set) \
  for (unsigned left_##l = (set), l; left_##l && (l = __builtin_ctz(left_##l), 1); left_##l &= left_##l - 1)

/* A vector of the values of an expression in `l`. */
#if LANES == 1
#define ACROSS(f) f(0)
#elif LANES == 2
#define ACROSS(f) ((vec){f(0), f(1)})
#elif LANES == 4
#define ACROSS(f) ((vec){f(0), f(1), f(2), f(3)})
#else
#define ACROSS(f) ((vec){f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)})
#endif

INLINE vec fetch(const double *values, const int64_t *at) {
#define VALUE(l) values[at[l]]
  return ACROSS(VALUE);
#undef VALUE
}

#ifdef __has_builtin
#define SHUFFLES __has_builtin(__builtin_shufflevector)
#endif

/* The positions of a node for each lane. Where it can, this loads each position whole and transposes
   them. In 3D it then reads one number past a position, so the array must have one to spare. */
INLINE void place(const double *x, const int32_t *node, vec *out) {
#if SHUFFLES && LANES == 8 && DIM > 1
#define SHUFFLE __builtin_shufflevector
  typedef double Row __attribute__((vector_size(DIM == 2 ? 16 : 32), aligned(8), may_alias));
#define ROW_OF(l) *(const Row *)(x + node[l] * (long)DIM)
#if DIM == 2
#define TWO(l) SHUFFLE(ROW_OF(l), ROW_OF(l + 1), 0, 1, 2, 3)
#define FOUR(l) SHUFFLE(TWO(l), TWO(l + 2), 0, 1, 2, 3, 4, 5, 6, 7)
  const vec a = FOUR(0), b = FOUR(4);
  out[0] = SHUFFLE(a, b, 0, 2, 4, 6, 8, 10, 12, 14), out[1] = SHUFFLE(a, b, 1, 3, 5, 7, 9, 11, 13, 15);
#else
#define TWO(l) SHUFFLE(ROW_OF(l), ROW_OF(l + 1), 0, 1, 2, 3, 4, 5, 6, 7)
#define PLANE(a, b) SHUFFLE(a, b, 0, 4, 8, 12, 1, 5, 9, 13)
#define HEIGHT(a, b) SHUFFLE(a, b, 2, 6, 10, 14, 2, 6, 10, 14)
  const vec a = TWO(0), b = TWO(2), c = TWO(4), d = TWO(6), first = PLANE(a, b), last = PLANE(c, d);
  out[0] = SHUFFLE(first, last, 0, 1, 2, 3, 8, 9, 10, 11), out[1] = SHUFFLE(first, last, 4, 5, 6, 7, 12, 13, 14, 15);
  out[2] = SHUFFLE(HEIGHT(a, b), HEIGHT(c, d), 0, 1, 2, 3, 8, 9, 10, 11);
#endif
#else
#define VALUE(l) x[node[l] * (long)DIM + c]
  AXES(c) out[c] = ACROSS(VALUE);
#undef VALUE
#endif
}

/* A step has two stages and two states. So once a point has let go, it is visited for this many more
   calls, until neither state remembers it. */
enum { WARM = 6 };

/* What the evaluations of a step have found on this rank. `stored` is that of the last one. */
typedef struct { double stiffness, deepest, lost, stored, dissipated, work; } Totals;

/* After contact has been stiff, the time step recovers by about half of this share in each step. */
#define RECOVERY 0.01
/* A stiffness below this share of the body's squared frequency is dropped. */
#define NEGLIGIBLE 1e-3

/* Bring a term's status up to date at time t, from the totals of all ranks. */
void close_step(long ranks, const Totals *all, double t, double omega, double *stiffness, double *deepest,
                double *lost, double *stored) {
  *stiffness *= 1 - RECOVERY, *stored = 0;
  for (const Totals *T = all; T < all + ranks; T++) {
    *stiffness = larger(T->stiffness, *stiffness), *deepest = larger(T->deepest, *deepest), *stored += T->stored;
    if (T->lost && !*lost) *lost = t;
  }
  if (!(*stiffness > NEGLIGIBLE * omega * omega)) *stiffness = 0;
}

/* Add this rank's work to a state's, and clear its totals. The rigid bodies' counts on one rank only. */
void add_work(Totals *T, double *dissipated, double *friction, double *external) {
  *dissipated += T->dissipated, *friction += T->dissipated;
  if (external) *external += T->work;
  *T = (Totals){0};
}

void add_larger(double a, double b, double *sum) { *sum += larger(a, b); }

typedef struct { vec force, energy, tangent; } Spring;

/* The spring at depth d has the force k d (1 + (d / knee)^4). It is soft enough for the time step
   under a light touch, and stiffens before a wall sinks far. `softness` is 1 / knee. The tangent
   stiffness is that at the depth which the next step may reach. */
INLINE Spring spring(vec k, vec d, vec growth, double softness) {
  const vec now = d * softness, next = (d + 2 * v_max(growth, splat(0))) * softness;
  const vec extra = (now * now) * (now * now);
  return (Spring){k * d * (1 + extra), k * d * d * (0.5 + extra * (1. / 6)),
                  k * (1 + 5 * (next * next) * (next * next))};
}

/* A point's history of friction: the force, and then, unless the delay is 0, the time for which it has
   slid and that at which it last rubbed; the smoothed strength, and the impulse by which that has
   fallen short of Coulomb's; the smoothed speed of sliding, with its rate; and when it last bore a load. */
enum { AGE = DIM, RUBBED, LEVEL, SHORTFALL, SPEED, TREND, PRESSED, FRICTION_WIDTH };
#define EACH_FRICTION_VALUE(i, law) UNROLL EACH(i, FRICTION_WIDTH) if (i < DIM || (law).delay > 0)

/* The longest delay of friction, and the time at the end of a stage of length dt. */
typedef struct { double delay, t, dt; } Rubbing;

/* The delay is 0 until a point has slid for the first share of the longest delay, so that impacts
   follow Coulomb's law. Then it grows at the second rate. Time spent stuck counts backwards, and a point
   that has been apart for the longest delay starts afresh. */
#define ONSET 0.3
#define DELAY_GROWTH 0.5
/* The dashpot over the spring times the stage's length. The step allows for a larger force than that. */
#define DASHPOT 0.5

/* The strength of some points that have slipped by a distance, from Coulomb's limit.

   A solid that slides steadily under Coulomb's law is unstable: the friction follows each wave of the
   normal force at once, and feeds it until the body hops (Adams's instability). So the strength
   follows the limit with a delay, as in Prakash and Clifton's law, and makes up any impulse that it
   has missed. The limit's swing about that strength is spent on damping the swing of the speed.
   Where the normal force is steady, this is Coulomb's law. */
INLINE vec strength(vec *h, bits touches, vec limit, vec slip, vec k, Rubbing law) {
  const double dt = law.dt, rate = dt > 0 ? 1 / dt : 0;
  const vec zero = splat(0), apart = v_max(law.t - dt - h[RUBBED], zero);
  const vec age = pick(apart < law.delay, h[AGE] + pick(h[AGE] > 0, apart, zero), zero);
  const vec delay = DELAY_GROWTH * (age - ONSET * law.delay);
  const bits delayed = touches & (delay > 0);
  vec result = limit, level = limit, shortfall = zero, speed = slip * rate, trend = zero;
  if (lanes_of(delayed)) {
    const vec smooth = (h[LEVEL] * delay + 2 * (h[SHORTFALL] + dt * limit)) / (delay + 2 * dt);
    const vec expected = h[SPEED] + h[TREND] * (apart + dt), excess = speed - expected;
    const vec swing = v_abs(limit - smooth), gain = dt / (delay / 2 + 2 * dt);
    result = pick(delayed, v_max(smooth + v_max(v_min(DASHPOT * k * dt * excess, swing), -swing), zero), limit);
    level = pick(delayed, h[LEVEL] + (smooth - h[LEVEL]) * dt / (2 * delay + dt), limit);
    shortfall = pick(delayed, h[SHORTFALL] + dt * (limit - result), zero);
    speed = pick(delayed, expected + 2 * gain * excess, speed);
    trend = pick(delayed, h[TREND] + gain * gain * rate * excess, zero);
  }
  const vec next[] = {age, splat(law.t), level, shortfall, speed, trend};
  UNROLL EACH(i, PRESSED - AGE) h[AGE + i] = pick(touches, next[i], h[AGE + i]);
  return result;
}

/* Coulomb friction. The history `h` starts with the force of a tangential spring, which `slide`
   stretches and which then returns to the cone of radius `limit`. Whatever work the spring does not
   store is dissipated. A lane that does not touch lets go of its spring. */
INLINE void rub(vec *h, bits touches, const vec *normal, const vec *slide, vec k, vec limit,
                Rubbing law, vec *stored, vec *dissipated) {
  const vec before = dot(h, h), along = dot(h, normal), closing = dot(slide, normal);
  vec turned[DIM], tangential[DIM];
  AXES(c) {
    turned[c] = h[c] - along * normal[c], tangential[c] = slide[c] - closing * normal[c];
    h[c] = turned[c] - k * tangential[c];
  }
  if (law.delay > 0) limit = strength(h, touches, limit, v_sqrt(dot(tangential, tangential)), k, law);
  const vec trial = dot(h, h);
  const bits slips = trial > limit * limit;
  const vec scale = pick(slips, limit / v_sqrt(trial), splat(1));
  AXES(c) h[c] = pick(touches, h[c] * scale, splat(0));
  if (law.delay > 0) {
    const vec age = h[AGE] + law.dt * pick(slips, splat(1), splat(-1));
    h[AGE] = pick(touches, v_min(age, splat(law.delay * (ONSET + 1 / DELAY_GROWTH))), h[AGE]);
  }
  const vec square = dot(h, h), compliance = 0.5 / k;
  const vec work = -(dot(turned, tangential) + dot(h, tangential)) / 2;
  *stored += square * compliance;
  *dissipated = pick(touches, work, splat(0)) - (square - before) * compliance;
}

/* The nodes of a surface, followed by any ghosts. Only the listed ones are kept up to date. */
typedef struct {
  long listed, count, total;
  int32_t *rows;          /* [listed], ascending, with room for `count` + LANES. A GPU lists all, the idle as -1. */
  const int64_t *entries; /* [count]: of each node's first component in a nodal array */
  const double *X, *inverse_mass;
  double *x, *before;     /* at the last reading, and at the one before */
  double *loads;          /* a force and a squared frequency for each node */
} Nodes;

/* The positions of all nodes but the ghosts, from a nodal displacement. */
TEAM void locate(const Nodes *N, const double *u, double *x) {
  IN_PARALLEL(n, N->count) AXES(c) x[n * DIM + c] = N->X[n * DIM + c] + u[N->entries[n] + c * TILES];
}

/* Keep the positions of the listed nodes as `before`, and read the new ones. */
static void gather(const Nodes *N, const double *restrict u) {
  double *restrict x = N->x, *restrict before = N->before;
  const double *restrict X = N->X;
  IN_PARALLEL(i, N->listed) {
    const long n = N->rows[i];
    if (DEVICE && n < 0) continue;
    AXES(c) before[n * DIM + c] = x[n * DIM + c];
    AXES(c) x[n * DIM + c] = X[n * DIM + c] + u[N->entries[n] + c * TILES];
  }
}

#if !DEVICE
/* Put the entries and the forces of the loaded nodes into `at` and `forces`, and clear the loads.
   Returns the length of that list. */
static long scatter(const Nodes *N, int64_t *at, double *forces, Totals *totals) {
  const Nodes own = *N;
  double stiffness = totals->stiffness;
  long length = 0;
  EACH(i, own.listed) {
    const long n = own.rows[i], entry = own.entries[n];
    double *load = own.loads + n * (DIM + 1);
    AXES(c) at[length + c] = entry + c * TILES, forces[length + c] = load[c], load[c] = 0;
    length += DIM * (load[DIM] != 0), stiffness = larger(load[DIM], stiffness), load[DIM] = 0;
  }
  totals->stiffness = stiffness;
  return length;
}
#endif /* !DEVICE */
