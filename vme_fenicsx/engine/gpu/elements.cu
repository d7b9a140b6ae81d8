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
    Histories room;
    Local own(room);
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

/* A node of one tile: its first entry in a nodal array, and where its mass is. A thread takes all its
   components, so that their loads are under way together. */
struct Node { long block, number, lane, entry, mass; };

INLINE Node node_at(const Tiles *T, long item) {
  const unsigned row = item / STRIDE, nodes = T->nodes;
  const long block = row / nodes, number = row % nodes, lane = item % STRIDE;
  return Node{block, number, lane, row * (long)(DIM * STRIDE) + lane, (T->pattern[block] * nodes + number) * STRIDE + lane};
}

#define EACH_NODE(T, n) IN_PARALLEL(item, T->blocks * T->nodes * STRIDE) if (const Node n = node_at(T, item); true)
#define COMPONENTS(c) UNROLL EACH(c, DIM)
#define OF_NODE(array, n, c) array[n.entry + c * STRIDE]

/* The load, which may be null, less the internal force. */
INLINE void net_force(const Elements *E, const Node &n, const double *load, double *sum) {
  const double *forces = E->forces + n.block * E->tiles->elements * NODES * DIM * STRIDE + n.lane;
  COMPONENTS(c) sum[c] = load ? OF_NODE(load, n, c) : 0;
  for (long k = E->start[n.number], end = E->start[n.number + 1]; k < end; k++)
    COMPONENTS(c) sum[c] -= forces[(E->corners[k] * (long)DIM + c) * STRIDE];
}

TEAM void force(const Elements *E, const vec *u, const vec *v, const vec *load, vec *f, const vec *history,
                Report *report) {
  find_forces(E, u, v, Past{history}, report);
  EACH_NODE(E->tiles, n) {
    double sum[DIM];
    net_force(E, n, load, sum);
    COMPONENTS(c) OF_NODE(f, n, c) = sum[c];
  }
}

TEAM void sweep(const Elements *elements, const Stage *stage, const vec *u, const vec *v, const vec *a, const vec *earlier,
                const vec *load, vec *U, vec *V, vec *A, const vec *old, vec *new, long shared, Report *report) {
  const Tiles tiles = *elements->tiles, *T = &tiles;
  Elements copy = *elements;
  copy.tiles = T;
  COEFFICIENTS(stage);
  EACH_NODE(T, n) {
    double moved[DIM], speed[DIM];
    COMPONENTS(c) {
      const double own = OF_NODE(v, n, c), rate = OF_NODE(a, n, c), before = earlier ? OF_NODE(earlier, n, c) : 0;
      moved[c] = OF_NODE(u, n, c) + uv * own + ua * rate, speed[c] = vv * own + va * rate + ve * before;
    }
    COMPONENTS(c) OF_NODE(U, n, c) = moved[c], OF_NODE(V, n, c) = speed[c];
  }
  team_sync();
  find_forces(elements, U, V, Past{old, new, uv}, report);
  EACH_NODE(T, n) {
    double rate[DIM], speed[DIM];
    net_force(&copy, n, load, rate);
    if (n.number >= shared) {
      const double inverse_mass = T->inverse_mass[n.mass];
      COMPONENTS(c) rate[c] *= inverse_mass, speed[c] = OF_NODE(V, n, c) + kick * rate[c], rate[c] -= damping * speed[c];
      COMPONENTS(c) OF_NODE(V, n, c) = speed[c];
    }
    COMPONENTS(c) OF_NODE(A, n, c) = rate[c];
  }
}

/* The results of `law_stiffening` or of `law_measure`, at a point whose history does not change. */
INLINE void evaluate_at(const int law, const int measures, const Tiles *T, const Site &s, Motion &m,
                        const double *history, vec *out) {
  Histories room;
  Local own(room);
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
  EACH_NODE(T, n) COMPONENTS(c) sum += mass[n.mass] * OF_NODE(v, n, c) * OF_NODE(v, n, c);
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
