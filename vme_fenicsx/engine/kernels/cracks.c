/* The loops over the points of an element that cracks. It follows fracture.c. */

/* The section of the cut that is pulled open hardest at any of an element's points. */
static vec crack_section(const int law, const Tiles *T, long e, Tensor *F, Tensor *P, const Point *p) {
  vec sections[1 << DIM] = {0}, pulls[1 << DIM], found = {0}, hardest = splat(-INFINITY);
  EACH(q, POINTS) {
    vec K[DIM * DIM] = {0}, section;
    reference_gradient(T, e, q, K);
    if (IMPERFECT) times(K, INVERSE_F0(T, e, q), 0);
    EACH_CUT(cut) {
      const vec pull = pull_across(law, cut, K, F[q], P[q], p[q].w, &section);
      sections[cut] += section, pulls[cut] = q ? v_max(pull, pulls[cut]) : pull;
    }
  }
  EACH_CUT(cut) found = pick(pulls[cut] > hardest, sections[cut], found), hardest = v_max(pulls[cut], hardest);
  return found;
}

/* After the law: start the crack of an element in some lanes, advance those that have started, and return
   the next mark. The points' `h` is their new history. The old and the new histories may be the same. */
INLINE vec advance_crack(const int law, const Tiles *T, const Term *term, const vec *c, long e, vec mark,
                         bits starts, Tensor *F, Tensor *P, Point *p, vec *fracture_work) {
  const vec *old = T->past->old + crack_at(T, term, e), zero = splat(0);
  vec *new = T->past->new + crack_at(T, term, e), work;
  Crack crack = {old[BUDGET], old[PEAK], old[LAST_STRENGTH], old[LAST_SWELLING]};
  const bits own = c[0] != 0, begun = cracked(mark) & ~eroded(mark), open = begun | starts;
  law_crack(law, POINTS, F, 0, c, p, 0);
  if (any(starts)) {
    vec load = zero;
    EACH(q, POINTS) load = v_max(p[q].load, load);
    const vec swelling = PROJECTED(law) ? swelling_at(law, F[0]) : zero;
    start_crack(law, c, starts, load, crack_section(law, T, e, F, P, p), swelling, &crack, &mark);
  }

  const vec strength = strength_at(law, mark, &crack);
  Spending sums = {zero, zero};
  _Pragma("GCC unroll 1") EACH(q, POINTS) {
    spend_at(law, open, begun, strength, &crack, P[q], p + q, &sums);
    new[q] = pick(own, 1 - p[q].intact, new[q]);
  }
  mark = pick(open, spend(law, mark, starts, sums, &crack, &work), mark);
  *fracture_work += pick(open, work, zero);
  const vec kept[] = {crack.budget, pick(open, crack.peak, zero), pick(open, crack.strength, zero), crack.swelling};
  UNROLL EACH(k, 4) new[BUDGET + k] = pick(own, pick(cracked(mark), kept[k], zero), new[BUDGET + k]);

  const bits dies = open & eroded(mark);
  if (any(dies)) _Pragma("GCC unroll 1") EACH(q, POINTS)
    erode(law, dies, T->past->new + history_at(T, term, e, q), P[q], p + q);
  return mark;
}

/* Advance the cracks of a group of elements, whose old marks are given, and write their new ones. */
INLINE void advance_cracks(const int law, const Tiles *T, const Term *term, const vec *c, long first, long count,
                           const vec *marks, int remembered, Tensor *F, Tensor *P, Point *p, vec *fracture_work) {
  static const vec nothing[HISTORY + 1];
  _Pragma("GCC unroll 1") EACH(i, count) {
    const long o = i * POINTS;
    vec mark = marks[i], *written = T->past->new + mark_at(T, term, first + i);
    bits starts = {0};
    if (BRITTLE(law) || remembered) EACH(q, POINTS) starts |= starts_to_crack(law, p + o + q);
    starts &= (c[0] != 0) & ~cracked(mark);
    if (any(starts | (cracked(mark) & ~eroded(mark)))) {
      EACH(q, POINTS) {
        p[o + q].h = remembered ? p[o + q].next : nothing;
        if (!remembered) p[o + q].work = splat(0);
      }
      mark = advance_crack(law, T, term, c, first + i, mark, starts, F + o, P + o, p + o, fracture_work);
    } else if (any(eroded(mark))) EACH(k, 2) {
      const long at = crack_at(T, term, first + i) + (k ? LAST_SWELLING : BUDGET);
      T->past->new[at] = pick(eroded(mark), T->past->old[at], T->past->new[at]);
    }
    *written = pick(cracked(mark), mark, *written);
  }
}
