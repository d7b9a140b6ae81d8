/* The force of laws that have memory or smoothing.

   SIZE(law) is the length of a point's history, and PLASTIC(law) tells plasticity from relaxation.
   The yield stress may be a TABLE(law), or STRAIGHT(law) in the plastic strain and its rate. */

enum { MOST_RETURNS = 100, MOST_THICKNESSES = 50 };

INLINE long mark_at(const Tiles *T, const Term *term, long e) {
  return T->block * T->history_count + term->history + e - term->first;
}

INLINE long history_at(const Tiles *T, const Term *term, long e, long q) {
  return mark_at(T, term, term->last) + ((e - term->first) * POINTS + q) * term->width;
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
    const int before = count;
    law_hardening(law, count, 0, 0, c, p, 0);
    count = 0;
    _Pragma("GCC unroll 1") EACH(i, before) {
      const int g = searching[i];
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
  }
  law_advance(law, n, F, rate, c, p, P);
}

/* The same if the points advance. In plane stress, also find the thickness by the secant method;
   `next` and `h` must then differ. */
INLINE void settle(const int law, const int n, const int advances, Tensor *F, Tensor *rate,
                   const vec *c, Point *p, vec per_time, Tensor *P) {
  if (!PLANE_STRESS) {
    if (advances) evolve(law, n, F, rate, c, p, per_time, P);
    return;
  }
  const vec *before[GROUP];
  vec last_stress[GROUP], last_thickness[GROUP];
  law_first_thickness(law, n, F, 0, c, p, 0);
  _Pragma("GCC unroll 1") EACH(iteration, MOST_THICKNESSES) {
    bits some = {0};
    if (advances) evolve(law, n, F, rate, c, p, per_time, P);
    if (advances) EACH_POINT before[g] = p[g].h, p[g].h = p[g].next;
    law_across(law, n, F, 0, c, p, 0);
    EACH_POINT {
      const vec stress = p[g].across[0], thickness = p[g].thickness;
      vec slope = p[g].across[1];
      const bits unsettled = v_abs(stress) > 1e-12 * slope * thickness;
      if (advances) p[g].h = before[g];
      if (advances && iteration) {
        const vec secant = (stress - last_stress[g]) / (thickness - last_thickness[g]);
        slope = v_min(v_max(secant, 0.01 * slope), 2 * slope);
      }
      last_stress[g] = stress, last_thickness[g] = thickness;
      const vec step = v_min(v_max(stress / slope, -0.3 * thickness), 0.3 * thickness);
      p[g].thickness -= pick(unsettled, step, splat(0));
      some |= unsettled;
    }
    if (!any(some)) break;
  }
}

/* Give a point a copy of its history, in some room. Idle lanes hold another law's, so they get none. */
INLINE void recall(const int law, const vec *c, const vec *history, vec *room, Point *p) {
  UNROLL EACH(i, SIZE(law)) room[i] = pick(c[0] != 0, history[i], splat(0));
  p->h = room;
}

/* A point as an evaluation sees it that changes nothing. */
INLINE void hold(const int law, const Tiles *T, const Term *term, const vec *c, long e, long q,
                 vec *F, const vec *shift, Point *p) {
  if (PROJECTED(law)) p->shift = shift[q];
  if (!SIZE(law)) return;
  const vec *history = T->past->old + history_at(T, term, e, q);
  expect(law, history);
  recall(law, c, history, p->own, p);
  settle(law, 1, 0, (Tensor *)F, 0, c, p, splat(0), 0);
}

/* Whether some elements have never yielded and do not now. If so, P has their stresses. They need
   no history, and its memory stays untouched. */
INLINE int stay_elastic(const int law, const Tiles *T, long mark, long count, Tensor *F, Tensor *rate,
                        const vec *c, Point *p, vec first_yield, Tensor *P) {
  const int n = count * POINTS;
  bits some = {0};
  EACH(e, count) some |= (T->past->old[mark + e] != 0) | (T->past->new[mark + e] != 0);
  if (any(some &= c[0] != 0)) return 0;
  law_first_response(law, n, F, rate, c, p, P);
  EACH_POINT some |= beyond_yield(p + g, first_yield);
  return !any(some);
}

INLINE void respond(const int law, const Tiles *T, const Term *term, const vec *restrict c,
                    const vec *restrict u, const vec *restrict v, vec *restrict f, Watch *watch) {
  const vec *old = T->past->old, dt = splat(T->past->dt), per_time = pick(dt > 0, 1 / dt, splat(0));
  vec *new = T->past->new, work = {0}, weights[WEIGHTS + 1], masked[GROUP][HISTORY + 1];
  const bits own = c[0] != 0;
  const int alone = REFERENCE || USERS(T, T->block) == ALL, direct = alone && !PLANE_STRESS;
  Watch seen = *watch;
  Point p[GROUP];
  p->dt = dt, p->k = weights, p->ep = splat(0);
  law_weights(law, 1, 0, 0, c, p, 0);
  law_strength(law, 1, 0, 0, c, p, 0);
  const vec first_yield = PLASTIC(law) ? p->strength[0] : splat(0);
  average_swelling(law, T, term, u);
  for (long first = term->first; first < term->last; first += GROUPED) {
    const long count = GROUPED == 1 || term->last - first > GROUPED ? GROUPED : term->last - first;
    const long mark = mark_at(T, term, first), start = history_at(T, term, first, 0);
    const int n = count * POINTS;
    Tensor F[GROUP], rate[GROUP], P[GROUP];
    _Pragma("GCC unroll 1") EACH(i, count) {
      const long e = first + i, o = i * POINTS;
      vec shift[POINTS];
      gradients(T, e, u, 1, F + o);
      if (VISCOUS) gradients(T, e, v, 0, rate + o);
      UNROLL_POINTS EACH(q, POINTS) {
        if (VISCOUS) p[o + q].spacing = splat(T->spacing[e]);
        p[o + q].w = c[0] * WEIGHT(T, e, q);
      }
      if (PROJECTED(law)) shifts_from(law, T, c, e, F + o, shift);
      if (PROJECTED(law)) UNROLL EACH(q, POINTS) p[o + q].shift = shift[q];
    }

    if (!SIZE(law) || !new) {
      if (SIZE(law)) EACH_POINT recall(law, c, old + start + g * term->width, masked[g], p + g);
      if (SIZE(law)) settle(law, n, 0, F, rate, c, p, per_time, P);
      law_response(law, n, F, rate, c, p, P);
    } else if (!PLASTIC(law) || PLANE_STRESS ||
               !stay_elastic(law, T, mark, count, F, rate, c, p, first_yield, P)) {
      EACH_POINT {
        const long at = start + g * term->width;
        p[g].h = p[g].source = old + at, p[g].target = new + at;
        if (REFERENCE) p[g].source = (const vec *)T->past->source + at, p[g].target = (const vec *)T->past->target + at;
        p[g].next = direct ? new + at : p[g].own;
        if (!alone) recall(law, c, old + at, masked[g], p + g);
      }
      settle(law, n, 1, F, rate, c, p, per_time, P);
      if (!direct) EACH_POINT {
        vec *h = new + start + g * term->width;
        UNROLL EACH(i, SIZE(law)) h[i] = pick(own, p[g].own[i], h[i]);
      }
      EACH(i, count) {
        vec strain = {0};
        UNROLL EACH(q, POINTS) work += p[i * POINTS + q].work, strain += p[i * POINTS + q].next[SIZE(law) - 1];
        if (PLASTIC(law)) new[mark + i] = pick(own, strain, new[mark + i]);
      }
    }

    _Pragma("GCC unroll 1") EACH(i, count) {
      const long e = first + i, o = i * POINTS;
      vec mean[POINTS];
      UNROLL EACH(q, POINTS) {
        watch_point(&seen, p[o + q].J, p[o + q].power);
        if (PROJECTED(law)) mean[q] = p[o + q].mean;
      }
      if (PROJECTED(law)) shift_stresses(law, T, c, e, F + o, mean, P + o);
      subtract_stresses(T, e, P + o, f);
    }
  }
  finish_average(law, T, term, c, u, f);
  if (PLASTIC(law)) seen.plastic_work += work;
  else seen.viscous_work += work;
  *watch = seen;
}
