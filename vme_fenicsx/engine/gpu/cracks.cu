/* A GPU's loops for kernels/cracks.c. It follows points.cu. Every point of an element finds the same crack
   from what they all offer, and the first stores it. Each function here is a barrier of the block. */

/* Give each point the sums of some values over its element, or of the first `maxima` the largest. */
template <int count> INLINE void reduce_points(const Site &s, double (&values)[count], const int maxima) {
  UNROLL EACH(k, count) SHARED.values[STRESSES + k][THREAD] = values[k];
  __syncthreads();
  UNROLL EACH(k, count) {
    values[k] = AT_POINT(STRESSES + k, s, 0);
    for (int q = 1; q < POINTS; q++) values[k] = merged(k < maxima, AT_POINT(STRESSES + k, s, q), values[k]);
  }
  __syncthreads();
}

/* The section of the cut that is pulled open hardest, for the elements whose crack `starts`. */
INLINE double crack_section(const Tiles *T, const Site &s, int starts, const Motion &m, const Local &own) {
  double K[DIM * DIM] = {0}, found = 0, hardest = -INFINITY;
  if (starts) reference_gradient(T, s.element, s.q, K), times_inverse(T, s, K, 0);
  EACH_CUT(cut) {
    double both[2] = {0, 0};
    if (starts) both[0] = pull_across(s.term->law, cut, K, m.F, own.P, own.p->w, both + 1);
    reduce_points(s, both, 1);
    if (both[0] > hardest) hardest = both[0], found = both[1];
  }
  return found;
}

/* After the law: start and advance the cracks of a block's elements, and give each point its next `mark`. */
INLINE void advance_cracks(const Tiles *T, const Site &s, Motion &m, const Past &past, Local &own, Watch *seen) {
  const int breaks = s.term && BREAKS(s.term->law), law = breaks ? s.term->law : 0;
  const int gone = any(eroded(own.mark)), begun = any(cracked(own.mark)) && !gone;
  Point *p = own.p;
  const int wanted = breaks && !gone && !begun && any(starts_to_crack(law, p));
  if (gone && !s.q) EACH(k, 2) {
    const long at = crack_entry(T, s, k ? LAST_SWELLING : BUDGET);
    past.new[at] = past.old[at];
  }
  if (!__syncthreads_or(wanted || begun)) return;

  Crack crack = {};
  if (breaks && !gone) {
    const double *old = past.old + crack_entry(T, s, 0);
    crack = Crack{old[BUDGET * STRIDE], old[PEAK * STRIDE], old[LAST_STRENGTH * STRIDE], old[LAST_SWELLING * STRIDE]};
    p->h = own.h.after, law_crack(law, 1, &m.F, 0, own.c, p, 0);
  }
  double first[] = {(double)wanted, breaks && !gone ? p->load : 0, smooths(s) && !s.q ? swelling_at(law, m.F) : 0};
  reduce_points(s, first, 2);
  const int starts = breaks && first[0] > 0, open = starts || begun;
  if (__syncthreads_or(starts)) {
    const double section = crack_section(T, s, starts, m, own);
    if (starts) FOR_LAW(law, start_crack, own.c, 1, first[1], section, first[2], &crack, &own.mark);
  }
  Spending mine = {};
  if (open) spend_at(law, 1, begun, strength_at(law, own.mark, &crack), &crack, own.P, p, &mine);
  double sums[] = {(double)any(mine.crushed), mine.spent, mine.stored}, work;
  reduce_points(s, sums, 1);
  if (!open) return;

  own.mark = spend(law, own.mark, starts, Spending{sums[1], sums[2], sums[0] > 0}, &crack, &work);
  double *new = past.new + crack_entry(T, s, 0);
  new[s.q * STRIDE] = 1 - p->intact;
  if (!s.q) {
    new[BUDGET * STRIDE] = crack.budget, new[PEAK * STRIDE] = crack.peak;
    new[LAST_STRENGTH * STRIDE] = crack.strength, new[LAST_SWELLING * STRIDE] = crack.swelling;
    seen->fracture_work += work;
  }
  if (!any(eroded(own.mark))) return;
  vec unused[HISTORY + 1] = {0};
  erode(law, 1, unused, own.P, p);
  EACH(i, SIZE(law)) past.new[stored_at(T, s, history_at(T, s.term, s.element, s.q) + i)] = 0;
}
