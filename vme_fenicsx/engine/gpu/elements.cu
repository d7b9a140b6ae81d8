/* A GPU's loops for kernels/elements.c. It follows points.cu and cracks.cu. Each element's forces are
   stored, and then added up by node in a fixed order. */

/* Turn the points' weighted stresses into their elements' forces, or add to those. A barrier of the block. */
INLINE void store_forces(const Elements *E, const Site &s, vec *P, const int adds) {
  const Tiles *T = E->tiles;
  if (s.term) times_inverse(T, s, P, 1);
  UNROLL EACH(k, DIM * DIM) SHARED.values[STRESSES + k][THREAD] = P[k];
  __syncthreads();
  if (s.q >= POINTS || s.block >= T->blocks) return;
  for (int n = s.q; n < NODES; n += POINTS) {
    const double *g = T->gradients + (s.element * POINTS * NODES + n) * DIM;
    double sum[DIM] = {0}, *force = E->forces + (s.index / STRIDE * NODES + n) * DIM * STRIDE + s.lane;
    UNROLL EACH(q, POINTS) UNROLL EACH(j, DIM) UNROLL EACH(i, DIM)
      sum[i] += AT_POINT(STRESSES + i * DIM + j, s, q) * g[q * NODES * DIM + j];
    UNROLL EACH(i, DIM) force[i * STRIDE] = adds ? force[i * STRIDE] + sum[i] : sum[i];
  }
}

/* Find the forces of all elements. A barrier of the team. */
static __noinline__ void find_forces(const Elements *elements, const double *u, const double *v, Past past, Report *report) {
  const Tiles tiles = *elements->tiles, *T = &tiles;
  Elements copy = *elements, *E = &copy;
  copy.tiles = T;
  Watch seen = {1};
  integrate_swelling(E, u, past.old);
  EACH_SITE(T, s) {
    Motion m = motion_at(E, s, u, v, past.old);
    Local own = {};
    const Point *p = own.p;
    const int law = s.term ? s.term->law : -1;
    if (s.term) FOR_LAW(law, respond_at, T, s, m, past, own);
    const double before = own.mark;
    if (BREAKS(law)) seen.broken |= own.strain != own.strain && !any(cracked(before)); /* A formula has failed. */
    if (CRACKS && past.new) advance_cracks(T, s, m, past, own, &seen);
    if (s.term) watch_point(&seen, p->J, p->power);
    if (PLASTIC(law)) seen.plastic_work += p->work;
    else seen.viscous_work += p->work;
    if (HISTORY) SHARED.values[STRAINS][THREAD] = own.strain;
    if (PROJECTS) offer(E, s, MEANS, p->mean);
    /* The CPU reads the old mark again here, which a stage in place has replaced. */
    if (smooths(s) && (MODES || !any(cracked(past.old == past.new ? own.mark : before)))) {
      const double projected = MODES ? projection_at(E, s, MEANS) * s.weight : 0;
      add_mean_stress(law, m.F, s.data[SMOOTHING * STRIDE] * (projected - p->mean), own.P);
    }
    store_forces(E, s, own.P, 0);
    if (past.new && !s.q && (PLASTIC(law) || any(cracked(own.mark))))
      past.new[stored_at(T, s, mark_at(T, s.term, s.element))] = any(cracked(own.mark)) ? own.mark : element_sum(STRAINS, s);
  }
  if (AVERAGES) {
    team_sync();
    EACH_SITE(T, s) {
      Tensor F, P = {0};
      if (smooths(s) && !any(cracked(crack_mark(T, s, past.old)))) {
        gradient_at(T, s, u, 1, F);
        add_mean_stress(s.term->law, F, s.data[SMOOTHING * STRIDE] * projection_at(E, s, MEANS) * s.weight, P);
      }
      store_forces(E, s, P, 1);
    }
  }
  double all[] = {any(seen.broken) ? INFINITY : -seen.lowest_J, seen.viscous_power, seen.plastic_work, seen.viscous_work,
                  seen.fracture_work};
  team_reduce(all, sizeof all / sizeof *all, 1);
  if (!LEADER) return;
  report->lowest_J = smaller(-all[0], report->lowest_J), report->viscous_power += all[1];
  report->plastic_work += all[2], report->viscous_work += all[3], report->fracture_work += all[4];
}

/* An entry of a nodal array. */
struct Entry { long block, node, rest; };

INLINE Entry entry_at(const Tiles *T, long i) {
  const unsigned row = i / (DIM * STRIDE), nodes = T->nodes;
  return Entry{row / nodes, row % nodes, i % (DIM * STRIDE)};
}

INLINE long entry_count(const Tiles *T) { return T->blocks * T->nodes * DIM * STRIDE; }

/* Where a node's mass is. */
INLINE long mass_at(const Tiles *T, const Entry &at) {
  return (T->pattern[at.block] * T->nodes + at.node) * STRIDE + at.rest % STRIDE;
}

INLINE double internal_force(const Elements *E, const Entry &at) {
  const double *forces = E->forces + at.block * E->tiles->elements * NODES * DIM * STRIDE + at.rest;
  double sum = 0;
  for (long k = E->start[at.node]; k < E->start[at.node + 1]; k++) sum += forces[E->corners[k] * (long)(DIM * STRIDE)];
  return sum;
}

TEAM void force(const Elements *E, const vec *u, const vec *v, const vec *load, vec *f, const vec *history,
                Report *report) {
  find_forces(E, u, v, Past{history}, report);
  IN_PARALLEL(i, entry_count(E->tiles)) f[i] = (load ? load[i] : 0) - internal_force(E, entry_at(E->tiles, i));
}

TEAM void sweep(const Elements *E, const Stage *stage, const vec *u, const vec *v, const vec *a, const vec *earlier,
                const vec *load, vec *U, vec *V, vec *A, const vec *old, vec *new, long shared, Report *report) {
  const Tiles *T = E->tiles;
  COEFFICIENTS(stage);
  IN_PARALLEL(i, entry_count(T)) {
    const double moved = u[i], speed = v[i], rate = a[i], before = earlier ? earlier[i] : 0;
    U[i] = moved + uv * speed + ua * rate, V[i] = vv * speed + va * rate + ve * before;
  }
  team_sync();
  find_forces(E, U, V, Past{old, new, uv}, report);
  IN_PARALLEL(i, entry_count(T)) {
    const Entry at = entry_at(T, i);
    const double force = (load ? load[i] : 0) - internal_force(E, at);
    if (at.node < shared) A[i] = force;
    else {
      const double rate = force * T->inverse_mass[mass_at(T, at)], speed = V[i] + kick * rate;
      V[i] = speed, A[i] = rate - damping * speed;
    }
  }
}

/* The results of `law_stiffening` or of `law_measure`, at a point whose history does not change. */
INLINE void evaluate_at(const int law, const int measures, const Tiles *T, const Site &s, Motion &m,
                        const double *history, vec *out) {
  Local own;
  Point *p = own.p;
  load_point(law, T, s, m, history, own);
  if (SIZE(law)) settle(law, 1, 0, &m.F, 0, own.c, p, 0, 0);
  if (measures) law_measure(law, m.F, m.F, own.c, 0, p->w, p, out);
  else law_stiffening(law, m.F, m.rate, own.c, p->spacing, own.c[0], p, out);
}

template <class Use> INLINE void evaluate(const int measures, const Elements *E, const vec *u, const vec *v,
                                          const vec *history, Use use) {
  const Tiles *T = E->tiles;
  integrate_swelling(E, u, history);
  EACH_SITE(T, s) {
    Motion m = motion_at(E, s, u, v, history);
    vec out[MEASURES] = {0};
    if (!s.term) continue;
    FOR_LAW(s.term->law, evaluate_at, measures, T, s, m, history, out);
    use(s, out);
  }
}

TEAM void stiffening(const Elements *E, const vec *u, const vec *v, const vec *history, double factor, Scratch *unused,
                     double *rows) {
  const long elements = E->tiles->elements;
  IN_PARALLEL(i, 2 * elements) rows[i] = 0;
  team_sync();
  evaluate(0, E, u, v, history, [&](const Site &s, const vec *out) {
    raise_to(rows + s.element, factor * out[0]);
    if (VISCOUS) raise_to(rows + elements + s.element, out[1]);
  });
}

/* Only the totals of these two are used in a program, so the first tile gets those of all. */
TEAM void energy(const Elements *E, const vec *u, const vec *history, vec *sums) {
  double all[2] = {0, 0};
  evaluate(1, E, u, 0, history, [&](const Site &, const vec *out) { all[0] = larger(out[1], all[0]), all[1] += out[0]; });
  team_reduce(all, 2, 1);
  if (LEADER && E->tiles->blocks) sums[0] = all[1], sums[STRIDE] = all[0];
}

TEAM void kinetic_energy(const Elements *E, const vec *mass, const vec *v, vec *sums) {
  const Tiles *T = E->tiles;
  double sum = 0;
  IN_PARALLEL(i, entry_count(T)) sum += mass[mass_at(T, entry_at(T, i))] * v[i] * v[i];
  sum = team_sum(sum);
  if (LEADER && T->blocks) sums[0] = sum / 2;
}

TEAM void compression_rate(const Elements *E, const vec *u, const vec *v, const vec *history, double *most) {
  double largest = 0;
  EACH_SITE(E->tiles, s) if (s.term && !any(cracked(crack_mark(E->tiles, s, history)))) {
    vec F[DIM * DIM], rate[DIM * DIM], out[1];
    gradient_at(E->tiles, s, u, 1, F), gradient_at(E->tiles, s, v, 0, rate);
    law_compression(0, F, rate, 0, 0, 0, 0, out);
    largest = larger(out[0], largest);
  }
  largest = team_max(largest);
  if (LEADER) *most = larger(largest, *most);
}
