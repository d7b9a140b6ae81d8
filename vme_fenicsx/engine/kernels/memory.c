/* The loops over the elements of laws that have memory, smoothing or cracks. It follows cracks.c. */

/* Give a point a copy of its history, in some room. Idle lanes hold another law's, so they get none. */
INLINE void recall(const int law, const vec *c, const vec *history, vec *room, Point *p) {
  UNROLL EACH(i, SIZE(law)) room[i] = pick(c[0] != 0, history[i], splat(0));
  p->h = room;
}

/* A point as an evaluation sees it that changes nothing. */
INLINE void hold(const int law, const Tiles *T, const Term *term, const vec *c, long e, long q,
                 vec *F, vec *rate, const vec *shift, Point *p) {
  p->shift = PROJECTED(law) ? shift[q] : splat(0);
  if (BREAKS(law)) {
    const vec mark = old_mark(T, term, c, e);
    p->intact = splat(1), p->overlap = splat(0);
    if (any(cracked(mark))) recall_crack(T, term, mark, e, q, F, rate, p);
  }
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
  respond_elastically(law, n, F, rate, c, p, P);
  EACH_POINT some |= beyond_yield(p + g, first_yield);
  return !any(some);
}

INLINE void respond(const int law, const Tiles *T, const Term *term, const vec *restrict c,
                    const vec *restrict u, const vec *restrict v, vec *restrict f, Watch *watch) {
  const vec *old = T->past->old, dt = splat(T->past->dt), per_time = pick(dt > 0, 1 / dt, splat(0));
  vec *new = T->past->new, work = {0}, weights[WEIGHTS + 1], masked[GROUP][HISTORY + 1];
  const long stride = stride_of(term);
  const bits own = c[0] != 0;
  const int alone = REFERENCE || USERS(T, T->block) == ALL, direct = alone && !PLANE_STRESS;
  Watch seen = *watch;
  Point p[GROUP];
  p->dt = dt, p->k = weights, p->ep = splat(0);
  law_weights(law, 1, 0, 0, c, p, 0);
  law_strength(law, 1, 0, 0, c, p, 0);
  const vec first_yield = PLASTIC(law) ? p->strength[0] : splat(0);
  average_swelling(law, T, term, c, u);
  int weakened = 1; /* Whether the points may still hold the `intact` of a crack. */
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
      if (PROJECTED(law)) shifts_from(law, T, term, c, e, F + o, shift);
      if (PROJECTED(law)) UNROLL EACH(q, POINTS) p[o + q].shift = shift[q];
    }

    vec marks[GROUPED];
    bits cracks = {0};
    if (BREAKS(law)) {
      EACH(i, count) cracks |= cracked(marks[i] = old_mark(T, term, c, first + i));
      if (weakened) EACH(g, GROUP) p[g].intact = splat(1), p[g].overlap = splat(0);
      if ((weakened = any(cracks))) EACH_POINT
        recall_crack(T, term, marks[g / POINTS], first + g / POINTS, g % POINTS, F[g], rate[g], p + g);
    }

    int remembered = 0;
    if (!SIZE(law)) {
      respond_elastically(law, n, F, rate, c, p, P);
    } else if (!new) {
      EACH_POINT recall(law, c, old + start + g * stride, masked[g], p + g);
      settle(law, n, 0, F, rate, c, p, per_time, P);
      law_response(law, n, F, rate, c, p, P);
    } else if (RELAXES(law) || !stay_elastic(law, T, mark, count, F, rate, c, p, first_yield, P)) {
      EACH_POINT {
        const long at = start + g * stride;
        p[g].h = p[g].source = old + at, p[g].target = new + at;
        if (REFERENCE) p[g].source = (const vec *)T->past->source + at, p[g].target = (const vec *)T->past->target + at;
        p[g].next = direct ? new + at : p[g].own;
        if (!alone) recall(law, c, old + at, masked[g], p + g);
      }
      settle(law, n, 1, F, rate, c, p, per_time, P);
      if (!direct) EACH_POINT {
        vec *h = new + start + g * stride;
        UNROLL EACH(i, SIZE(law)) h[i] = pick(own, p[g].own[i], h[i]);
      }
      if (PLASTIC(law)) EACH(i, count) {
        vec strain = {0};
        UNROLL EACH(q, POINTS) strain += p[i * POINTS + q].next[SIZE(law) - 1];
        new[mark + i] = pick(own, strain, new[mark + i]);
        if (BREAKS(law)) seen.broken |= (strain != strain) & ~cracked(marks[i]); /* A formula has failed. */
      }
      remembered = 1;
    }
    if (BREAKS(law) && new) {
      if (BRITTLE(law) || remembered) EACH(g, n) cracks |= starts_to_crack(law, p + g);
      if ((weakened = any(cracks)))
        advance_cracks(law, T, term, c, first, count, marks, remembered, F, P, p, &seen.fracture_work);
    }
    if (remembered) EACH(g, n) work += p[g].work;

    _Pragma("GCC unroll 1") EACH(i, count) {
      const long e = first + i, o = i * POINTS;
      vec mean[POINTS];
      UNROLL EACH(q, POINTS) {
        watch_point(&seen, p[o + q].J, p[o + q].power);
        if (PROJECTED(law)) mean[q] = p[o + q].mean;
      }
      if (PROJECTED(law)) shift_stresses(law, T, term, c, e, F + o, mean, P + o);
      subtract_stresses(T, e, P + o, f);
    }
  }
  finish_average(law, T, term, c, u, f);
  if (PLASTIC(law)) seen.plastic_work += work;
  else seen.viscous_work += work;
  *watch = seen;
}
