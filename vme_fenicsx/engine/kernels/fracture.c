/* Cracks in the laws that break, by Bazant and Oh's crack band. The CPU and the GPU share it.

   An element starts to crack when one of its points has a negative `margin`. It then has a budget: the
   fracture energy times its section. Its strength falls with the share of that budget that it has
   dissipated, which is its damage. Each point loses as much stiffness as keeps its stress within that
   strength. So the points fail one by one, and the element takes the same energy however they share it.
   Once it stores all that is left of its budget, it is eroded: it releases that, and bears nothing. */

/* An element's mark is -1 - damage while it cracks, and at most this once it is eroded. */
#define ERODED -2.0
/* An element that is cracking is also eroded if any of its points is crushed to this share of its volume. */
#define CRUSHED_J 0.2

/* The history of a crack is the lost stiffness of each point, and then these: the budget; the scale of the
   strength, and its last value; and the element's dilatation at the start, which an average over nodes keeps. */
enum { BUDGET = POINTS, PEAK, LAST_STRENGTH, LAST_SWELLING };
#define CRACK_SIZE (POINTS * CRACK_WIDTH)

INLINE bits cracked(vec mark) { return mark < 0; }
INLINE bits eroded(vec mark) { return mark <= ERODED; }

/* Before the law: set the `intact` share of a point's stiffness. An eroded point is put at rest, so that
   no law sees it inverted. In one dimension its ends still push once they `overlap`. */
INLINE void weaken(vec mark, vec lost, vec *F, vec *rate, Point *p) {
  const bits gone = eroded(mark);
  p->intact = pick(gone, splat(0), pick(cracked(mark), 1 - lost, splat(1)));
  if (DIM == 1) p->overlap = pick(gone, v_min(F[0], splat(0)), splat(0));
  p->shift = pick(gone, splat(0), p->shift);
  UNROLL EACH(k, DIM * DIM) F[k] = pick(gone, splat(k % (DIM + 1) == 0), F[k]);
  if (VISCOUS && rate) UNROLL EACH(k, DIM * DIM) rate[k] = pick(gone, splat(0), rate[k]);
}

INLINE bits starts_to_crack(const int law, const Point *p) {
  bits some = p->margin[0] < 0;
  if (BRITTLE(law)) UNROLL for (int k = 1; k < DIM; k++) some |= p->margin[k] < 0;
  return some;
}

/* After the law and `law_crack`: keep a point's `load` within a strength, and return the energy that this
   releases. It is that of a straight path from the last strength, so it is exact for linear softening. */
INLINE vec soften(bits open, vec strength, vec last_strength, vec *P, Point *p) {
  const vec stress = p->intact * p->load;
  const vec kept = pick(open & (stress > strength), strength / stress, splat(1));
  const vec released = p->w * p->stored * v_min(last_strength / stress, splat(1)) * p->intact * (1 - kept);
  UNROLL EACH(k, DIM * DIM) P[k] *= kept;
  p->mean *= kept, p->power *= kept, p->work *= (1 + kept) * 0.5, p->intact *= kept;
  return pick(kept < 1, released, splat(0));
}

/* Take the stress and the new history `h` from a point whose element has just been eroded. */
INLINE void erode(const int law, bits dies, vec *h, vec *P, Point *p) {
  const vec zero = splat(0);
  EACH(i, SIZE(law)) h[i] = pick(dies, zero, h[i]);
  EACH(k, DIM * DIM) P[k] = pick(dies, zero, P[k]);
  p->J = pick(dies, splat(1), p->J), p->mean = pick(dies, zero, p->mean), p->power = pick(dies, zero, p->power);
  p->work = pick(dies & (p->work != p->work), zero, p->work);
}

/* A crack runs between two groups of an element's vertices. Its normal is the gradient of a sum of
   reference coordinates, which the bits of a number choose. A box has only its own axes. */
#define EACH_CUT(cut) for (long cut = 1; cut < 1 << DIM; cut = SIMPLEX ? cut + 1 : 2 * cut)

/* Add the gradient of the reference coordinates at a point of the cell to K. */
INLINE void reference_gradient(const Tiles *T, long e, long q, vec *K) {
  static const double nodes[NODES * DIM] = REFERENCE_NODES;
  const double *slopes = T->gradients + (e * POINTS + q) * NODES * DIM;
  EACH(n, NODES) EACH(i, DIM) EACH(j, DIM) K[i * DIM + j] += nodes[n * DIM + i] * slopes[n * DIM + j];
}

/* A point's share of the section of a cut, and how hard that is pulled open. K is the gradient of the
   reference coordinates. A plastic solid is judged by its stretch, which also tells a band of shear. */
INLINE vec pull_across(const int law, long cut, const vec *K, const vec *F, const vec *P, vec w, vec *section) {
  vec normal[DIM] = {0}, square = {0}, length = {0}, traction = {0};
  UNROLL EACH(i, DIM) if (cut >> i & 1) UNROLL EACH(j, DIM) normal[j] += K[i * DIM + j];
  UNROLL EACH(i, DIM) {
    vec line = {0}, force = {0};
    UNROLL EACH(j, DIM) line += F[i * DIM + j] * normal[j], force += P[i * DIM + j] * normal[j];
    square += normal[i] * normal[i], length += line * line, traction += force * line;
  }
  *section = w * v_sqrt(square);
  return BRITTLE(law) ? traction / (w * v_sqrt(square * length)) : length / square;
}

/* What an element keeps of its crack, in the order of the history. */
typedef struct { vec budget, peak, strength, swelling; } Crack;

/* The sums of its points in a stage. */
typedef struct { vec spent, stored; bits crushed; } Spending;

/* Start a crack, from its element's largest `load`, its section and its dilatation. */
INLINE void start_crack(const int law, const vec *c, bits starts, vec load, vec section, vec swelling, Crack *crack,
                        vec *mark) {
  const vec first = BRITTLE(law) ? c[FRACTURE_ENERGY(law) + 1] : load;
  crack->budget = pick(starts, c[FRACTURE_ENERGY(law)] * section, crack->budget);
  crack->peak = pick(starts, first, crack->peak), crack->strength = pick(starts, first, crack->strength);
  crack->swelling = pick(starts, swelling, crack->swelling), *mark = pick(starts, splat(-1), *mark);
}

/* Soften a point of a crack that is `open`, and add to the sums. Once it has `begun`, plastic work is its own. */
INLINE void spend_at(const int law, bits open, bits begun, vec strength, const Crack *crack, vec *P, Point *p,
                     Spending *sums) {
  sums->spent += soften(open, strength, PLASTIC(law) ? splat(INFINITY) : crack->strength, P, p);
  if (PLASTIC(law)) sums->spent += pick(begun, p->work, splat(0)), p->work = pick(begun, splat(0), p->work);
  sums->stored += p->w * p->intact * p->stored, sums->crushed |= ~(p->J > CRUSHED_J);
}

/* The strength of an element in a stage. Both rules make the stress fall linearly with the opening. */
INLINE vec strength_at(const int law, vec mark, const Crack *crack) {
  return PLASTIC(law) ? crack->strength : crack->peak * (mark - ERODED);
}

/* After the stage: the next mark of a cracking element. `work` gets what it has lost. An element that
   overdraws its budget has broken within the stage, so it takes just what was left. */
INLINE vec spend(const int law, vec mark, bits starts, Spending sums, Crack *crack, vec *work) {
  const vec left = (mark - ERODED) * crack->budget, whole = sums.spent + sums.stored;
  const bits lives = (whole < left) & ~sums.crushed;
  crack->strength = strength_at(law, mark, crack);
  if (PLASTIC(law)) {
    const vec root = v_sqrt(v_max(left - whole, splat(1e-300)));
    crack->peak = pick(starts, crack->peak / root, crack->peak), crack->strength = crack->peak * root;
  }
  *work = pick(lives, sums.spent, pick((whole < left) | (starts & (whole == whole)), whole, left));
  return pick(lives, mark - sums.spent / crack->budget, splat(ERODED));
}

INLINE long crack_at(const Tiles *T, const Term *term, long e) {
  return history_at(T, term, term->last, 0) + (e - term->first) * CRACK_SIZE;
}

/* An element's mark in the old history. Idle lanes hold another law's, so they get none. */
INLINE vec old_mark(const Tiles *T, const Term *term, const vec *c, long e) {
  return pick(c[0] != 0, T->past->old[mark_at(T, term, e)], splat(0));
}

/* Give one point of an element what its crack has left of it. */
INLINE void recall_crack(const Tiles *T, const Term *term, vec mark, long e, long q, vec *F,
                         vec *rate, Point *p) {
  const int open = any(cracked(mark) & ~eroded(mark));
  weaken(mark, open ? T->past->old[crack_at(T, term, e) + q] : splat(0), F, rate, p);
}

/* The lanes in which an element has left the average over nodes, so that its crack does not open its
   neighbours too. It lends them the `swelling` that it had then. */
INLINE bits left_average(const int law, const Tiles *T, const Term *term, const vec *c, long e, vec *swelling) {
  const bits left = cracked(BREAKS(law) && !MODES ? old_mark(T, term, c, e) : splat(0));
  if (swelling && any(left)) *swelling = pick(left, T->past->old[crack_at(T, term, e) + LAST_SWELLING], *swelling);
  return left;
}
