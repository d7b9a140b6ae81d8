/* What laws with memory or smoothing do at a group of points. The CPU and the GPU share it.

   SIZE(law) is the length of a point's history, and a law may be PLASTIC(law), or RELAXES(law), or both.
   The yield stress may be a TABLE(law), or STRAIGHT(law) in the plastic strain and its rate. */

enum { MOST_RETURNS = 100, MOST_THICKNESSES = 50 };

INLINE long mark_at(const Tiles *T, const Term *term, long e) {
  return T->block * T->history_count + term->history + e - term->first;
}

/* The distance between two points' histories. What only a crack needs lies after those of all points. */
INLINE long stride_of(const Term *term) { return term->width - BREAKS(term->law) * CRACK_WIDTH; }

INLINE long history_at(const Tiles *T, const Term *term, long e, long q) {
  return mark_at(T, term, term->last) + ((e - term->first) * POINTS + q) * stride_of(term);
}

/* A point's own dilatation, less 1. */
INLINE vec swelling_at(const int law, const vec *F) {
  Point p;
  Tensor slope;
  law_swelling(law, 1, (Tensor *)F, 0, 0, &p, &slope);
  return p.swelling;
}

/* Add a weighted mean stress to a point's weighted stress. */
INLINE void add_mean_stress(const int law, const vec *F, vec weighted, vec *P) {
  Point p;
  Tensor slope;
  law_swelling(law, 1, (Tensor *)F, 0, 0, &p, &slope);
  UNROLL EACH(k, DIM * DIM) P[k] += weighted * slope[k];
}

INLINE bits beyond_yield(const Point *p, vec strength) {
  const vec limit = p->trial[THETA] * strength;
  return ~(p->trial[SQUARED_STRESS] <= limit * limit);
}

/* Improve `flow` in the `open` lanes by Newton's method in a bracket.
   Each lane stops by itself, so no tile depends on its neighbours. The first `count` points lend
   their `ep`, `rate` and `hardening` to those that are still `searching`. */
INLINE void refine_flow(const int law, const int n, const vec *c, Point *p, vec per_time, bits *open) {
  vec low[GROUP], high[GROUP];
  int searching[GROUP], count = 0;
  EACH_POINT {
    const vec *t = p[g].trial;
    low[g] = splat(0), high[g] = t[STRESS] / t[STIFFNESS];
    const vec x = p[g].flow = pick(open[g], v_min(high[g], p[g].flow), p[g].flow);
    p[count].ep = t[STRAIN] + x, p[count].rate = x * per_time, searching[count] = g;
    count += any(open[g]);
  }
  for (int iteration = 0; count && iteration < MOST_RETURNS; iteration++) {
    const int before = GROUP == 1 ? 1 : count; /* With known places, a GPU keeps its point in registers. */
    law_hardening(law, before, 0, 0, c, p, 0);
    count = 0;
    _Pragma("GCC unroll 1") EACH(i, before) {
      const int g = GROUP == 1 ? 0 : searching[i];
      const vec *t = p[g].trial, *Y = p[i].hardening, x = p[g].flow;
      const vec excess = t[STRESS] - t[THETA] * p[g].strength[0];
      const vec used = t[STIFFNESS] * x + t[THETA] * (Y[0] - p[g].strength[0]);
      const vec slope = t[STIFFNESS] + t[THETA] * (Y[1] + Y[2] * per_time);
      const vec step = (excess - used) / slope;
      const bits beyond = used > excess;
      low[g] = pick(beyond, low[g], x), high[g] = pick(beyond, x, high[g]);
      vec next = x + step;
      /* A power law is infinitely steep at zero, and is straight on logarithmic axes. */
      const bits far = open[g] & (v_abs(step) > 0.5 * x) & (used > 0);
      if (any(far)) next = pick(far, x * v_exp(v_log(excess / used) * used / (x * slope)), next);
      const bits inside = (next >= low[g]) & (next <= high[g]);
      const bits done = (inside & (v_abs(step) <= 1e-4 * x)) |
                        ((high[g] - low[g]) * t[STIFFNESS] <= 1e-14 * t[STRESS]);
      next = pick(inside & (done | (splat(iteration) < 12)), next, (low[g] + high[g]) * 0.5);
      /* A yield stress that is NaN must not pass unseen. */
      p[g].flow = next = pick(open[g], next + 0 * used, x);
      p[count].ep = t[STRAIN] + next, p[count].rate = next * per_time, searching[count] = g;
      count += any(open[g] &= ~done & (used == used));
    }
  }
}

/* The plastic strain x of a step, where STIFFNESS x + THETA Y(STRAIN + x, x / dt) = STRESS. */
INLINE void find_flow(const int law, const int n, const vec *c, Point *p, vec per_time) {
  bits open[GROUP], some = {0};
  EACH_POINT p[g].ep = p[g].trial[STRAIN];
  law_strength(law, n, 0, 0, c, p, 0);
  EACH_POINT {
    const vec *t = p[g].trial, *Y = p[g].strength;
    const vec slope = t[STIFFNESS] + t[THETA] * (Y[1] + Y[2] * per_time);
    const bits yields = beyond_yield(p + g, Y[0]);
    const vec x = (t[STRESS] - t[THETA] * Y[0]) / v_max(slope, 0.01 * t[STIFFNESS]);
    p[g].flow = pick(yields, x, splat(0));
    /* That is exact if the yield stress rises along a straight line as far as x. */
    const bits straight = TABLE(law) ? t[STRAIN] + x <= Y[3] : (bits){0} - STRAIGHT(law);
    some |= open[g] = yields & ~(straight & (slope >= t[STIFFNESS]));
  }
  if (any(some)) refine_flow(law, n, c, p, per_time, open);
}

/* Give the points their `next` histories, and the stresses P that go with those. */
INLINE void evolve(const int law, const int n, Tensor *F, Tensor *rate, const vec *c, Point *p,
                   vec per_time, Tensor *P) {
  if (PLASTIC(law)) {
    law_trial(law, n, F, 0, c, p, 0);
    find_flow(law, n, c, p, per_time);
    if (BREAKS(law)) EACH_POINT p[g].rate = p[g].flow * per_time;
  }
  law_advance(law, n, F, rate, c, p, P);
}

/* Where a step of the thickness is above a share of it. There it is taken. */
INLINE bits unsettled(Point *p, vec step, double share) {
  const bits large = v_abs(step) > share * p->thickness;
  p->thickness += pick(large, v_min(v_max(step, -0.3 * p->thickness), 0.3 * p->thickness), splat(0));
  return large;
}

/* The stresses of points that have no history, or none yet. In plane stress Newton's method finds the
   thickness. The results allow for its last step to first order, so that need not be very small. */
INLINE void respond_elastically(const int law, const int n, Tensor *F, Tensor *rate, const vec *c, Point *p, Tensor *P) {
  if (!PLANE_STRESS) return SIZE(law) ? law_first_response(law, n, F, rate, c, p, P) : law_response(law, n, F, rate, c, p, P);
  law_virgin_thickness(law, n, F, 0, c, p, 0);
  _Pragma("GCC unroll 1") EACH(iteration, MOST_THICKNESSES) {
    bits some = {0};
    law_first_response(law, n, F, rate, c, p, P);
    EACH_POINT some |= unsettled(p + g, p[g].across[0], 1e-6);
    if (!any(some)) break;
  }
}

/* `evolve`, if the points advance. In plane stress, also find the thickness by the secant method;
   `next` and `h` must then differ. */
INLINE void settle(const int law, const int n, const int advances, Tensor *F, Tensor *rate,
                   const vec *c, Point *p, vec per_time, Tensor *P) {
  if (!PLANE_STRESS) {
    if (advances) evolve(law, n, F, rate, c, p, per_time, P);
    return;
  }
  vec last_stress[GROUP], last_thickness[GROUP];
  law_first_thickness(law, n, F, 0, c, p, 0);
  _Pragma("GCC unroll 1") EACH(iteration, advances ? 1 : MOST_THICKNESSES) { /* At a fixed history. */
    bits some = {0};
    law_across(law, n, F, 0, c, p, 0);
    EACH_POINT some |= unsettled(p + g, -p[g].across[0] / p[g].across[1], 1e-12);
    if (!any(some)) break;
  }
  _Pragma("GCC unroll 1") EACH(iteration, advances ? MOST_THICKNESSES : 0) {
    bits some = {0};
    evolve(law, n, F, rate, c, p, per_time, P);
    EACH_POINT {
      const vec stress = p[g].across[0], thickness = p[g].thickness;
      vec slope = p[g].across[1];
      if (iteration) {
        const vec secant = (stress - last_stress[g]) / (thickness - last_thickness[g]);
        slope = pick(thickness == last_thickness[g], 2 * slope, v_min(v_max(secant, 0.01 * slope), 2 * slope));
      }
      last_stress[g] = stress, last_thickness[g] = thickness;
      some |= unsettled(p + g, -stress / slope, 1e-12);
    }
    if (!any(some)) break;
  }
}
