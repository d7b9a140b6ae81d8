/* Loops over the elements of a tile, for LANES tiles at once. */

INLINE void subtract_force(const int law, const Tiles *T, const Term *term, const vec *restrict c,
                           const vec *restrict u, const vec *restrict v, vec *restrict f,
                           Watch *watch) {
#if !ALL_PLAIN
  if (PROJECTED(law) || SIZE(law) || BREAKS(law)) return respond(law, T, term, c, u, v, f, watch);
#endif
  Watch seen = *watch;
  for (long e = term->first; e < term->last; e++) {
    vec F[POINTS][DIM * DIM], rate[POINTS][DIM * DIM], P[POINTS][DIM * DIM];
    gradients(T, e, u, 1, F);
    if (VISCOUS) gradients(T, e, v, 0, rate);
    if (TRILINEAR || PLANE_STRESS) { /* Here the stress takes the most time, and goes faster in turns. */
      Point p[POINTS];
      UNROLL EACH(q, POINTS) p[q].w = c[0] * WEIGHT(T, e, q);
      if (VISCOUS) UNROLL EACH(q, POINTS) p[q].spacing = splat(T->spacing[e]);
      respond_elastically(law, POINTS, F, rate, c, p, P);
      UNROLL EACH(q, POINTS) watch_point(&seen, p[q].J, p[q].power);
    } else UNROLL_POINTS EACH(q, POINTS) {
      vec out[DIM * DIM + 2];
      law_stress(law, F[q], rate[q], c, splat(T->spacing[e]), c[0] * WEIGHT(T, e, q), 0, out);
      UNROLL EACH(k, DIM * DIM) P[q][k] = out[k];
      watch_point(&seen, out[DIM * DIM], out[DIM * DIM + 1]);
    }
    subtract_stresses(T, e, P, f);
  }
  *watch = seen;
}

static void add_to_report(const Watch *watch, Report *report) {
  EACH(l, LANES) report->lowest_J = fmin(report->lowest_J, watch->broken[l] ? -INFINITY : watch->lowest_J[l]);
  report->viscous_power += lane_sum(watch->viscous_power);
  report->plastic_work += lane_sum(watch->plastic_work);
  report->viscous_work += lane_sum(watch->viscous_work);
  report->fracture_work += lane_sum(watch->fracture_work);
}

#if !REFERENCE /* element_lanes.c has its own force and sweep. */

static void block_force(const Tiles *T, long block, const vec *u, const vec *v, vec *f, Watch *w) {
  EACH_TERM(T, block)
    FOR_LAW(term->law, subtract_force, B, term, c, OWN(block, u, 0), VISCOUS ? OWN(block, v, 1) : v, f, w);
}

/* f = load - internal force. The load may be null. */
void force(const Tiles *T, const vec *u, const vec *v, const vec *load, vec *f, const vec *history,
           Report *report) {
  const unsigned mode = flush_begin();
  *T->past = (Past){history};
  const long size = T->nodes * DIM;
  Watch watch = {splat(1)};
  EACH(b, T->blocks) {
    const long o = b * size;
    if (load) memcpy(f + o, load + o, size * sizeof(vec));
    else memset(f + o, 0, size * sizeof(vec));
    block_force(T, b, u + o, v + o, f + o, &watch);
  }
  add_to_report(&watch, report);
  flush_end(mode);
}

/* A whole explicit stage, a block at a time while it is in cache: predict U and V, find the force,
   and from node `shared` on turn it into an acceleration and correct V. The outputs may be the
   inputs. The new history gets the old one, advanced by the time uv. */
void sweep(const Tiles *T, const Stage *stage, const vec *u, const vec *v, const vec *a, const vec *earlier,
           const vec *load, vec *U, vec *V, vec *A, const vec *old, vec *new, long shared, Report *report) {
  const unsigned mode = flush_begin();
  COEFFICIENTS(stage);
  *T->past = (Past){old, new, uv};
  const long size = T->nodes * DIM;
  Watch watch = {splat(1)};
  EACH(b, T->blocks) {
    const long o = b * size;
    for (long i = o; i < o + size; i++) {
      const vec speed = v[i], rate = a[i];
      U[i] = u[i] + uv * speed + ua * rate;
      V[i] = earlier ? vv * speed + va * rate + ve * earlier[i] : vv * speed + va * rate;
      A[i] = load ? load[i] : splat(0);
    }
    block_force(T, b, U + o, V + o, A + o, &watch);
    const vec *inverse_mass = T->inverse_mass + T->pattern[b] * T->nodes;
    for (long n = shared; n < T->nodes; n++) UNROLL EACH(c, DIM) {
      const long i = o + n * DIM + c;
      const vec rate = A[i] * inverse_mass[n], speed = V[i] + kick * rate;
      V[i] = speed;
      A[i] = rate - damping * speed;
    }
  }
  add_to_report(&watch, report);
  flush_end(mode);
}

#endif

/* A loop over a term's elements `e`, each with the `shift` of its points. */
#define EACH_ELEMENT                                 \
  vec shift[POINTS];                                 \
  average_swelling(law, T, term, c, u);              \
  for (long e = term->first; e < term->last && (find_shifts(law, T, term, c, u, e, shift), 1); e++)

INLINE void stiffen(const int law, const Tiles *T, const Term *term, const vec *c, const vec *u,
                    const vec *v, vec *largest) {
  EACH_ELEMENT UNROLL_POINTS EACH(q, POINTS) {
    vec F[DIM * DIM], rate[DIM * DIM], out[2];
    gradient(T, e, q, u, 1, F);
    if (VISCOUS) gradient(T, e, q, v, 0, rate);
    Point p;
    hold(law, T, term, c, e, q, F, rate, shift, &p);
    law_stiffening(law, F, rate, c, splat(T->spacing[e]), c[0], &p, out);
    UNROLL EACH(k, 1 + VISCOUS) largest[2 * e + k] = v_max(out[k], largest[2 * e + k]);
  }
}

/* Two rows by element: the largest values over all tiles of the results of law_stiffening, the first
   times a factor. `largest` is room for them by lane. */
void stiffening(const Tiles *T, const vec *u, const vec *v, const vec *history, double factor, vec *largest,
                double *rows) {
  const unsigned mode = flush_begin();
  *T->past = (Past){history};
  memset(largest, 0, 2 * T->elements * sizeof(vec));
  EACH(b, T->blocks) EACH_TERM(T, b) {
    const long o = b * T->nodes * DIM;
    FOR_LAW(term->law, stiffen, B, term, c, OWN(b, u + o, 0), VISCOUS ? OWN(b, v + o, 1) : v, largest);
  }
  EACH(e, T->elements) EACH(k, 2)
    rows[k * T->elements + e] = (k ? 1 : factor) * largest_magnitude(LANES, (double *)(largest + 2 * e + k));
  flush_end(mode);
}

INLINE void add_energy(const int law, const Tiles *T, const Term *term, const vec *c, const vec *u,
                       vec *sums) {
  vec energy = sums[0], residue = sums[1];
  EACH_ELEMENT UNROLL_POINTS EACH(q, POINTS) {
    vec F[DIM * DIM], out[MEASURES];
    gradient(T, e, q, u, 1, F);
    Point p;
    hold(law, T, term, c, e, q, F, 0, shift, &p);
    law_measure(law, F, F, c, splat(0), c[0] * WEIGHT(T, e, q), &p, out);
    energy += out[0];
    residue = v_max(residue, out[1]);
  }
  sums[0] = energy, sums[1] = residue;
}

/* For each tile, its strain energy and the largest stress left across the thickness. */
void energy(const Tiles *T, const vec *u, const vec *history, vec *sums) {
  const unsigned mode = flush_begin();
  *T->past = (Past){history};
  EACH(b, T->blocks) EACH_TERM(T, b)
    FOR_LAW(term->law, add_energy, B, term, c, OWN(b, u + b * T->nodes * DIM, 0), sums + 2 * b);
  flush_end(mode);
}

/* Results by tile and element. The Cauchy stress has 9 entries. */
typedef struct { double *lowest_J, *energy, *J, *cauchy, *plastic_strain; } Measures;

INLINE void add_measures(const int law, const Tiles *T, const Term *term, const vec *c,
                         const vec *u, const Measures *M, long tile, vec *piola) {
  EACH_ELEMENT {
    vec sum[MEASURES] = {0};
    vec volume = {0};
    EACH(q, POINTS) {
      vec F[DIM * DIM], out[MEASURES];
      gradient(T, e, q, u, 1, F);
      Point p;
      hold(law, T, term, c, e, q, F, 0, shift, &p);
      law_measure(law, F, F, c, splat(0), c[0] * WEIGHT(T, e, q), &p, out);
      const vec lowest = q ? v_min(sum[2], out[2]) : out[2];
      UNROLL EACH(k, MEASURES) sum[k] += out[k];
      sum[2] = lowest, volume += WEIGHT(T, e, q);
    }
    const vec inverse = 1 / sum[3], J = sum[3] * (1 / volume);
    UNROLL EACH(k, 9) piola[k] += sum[4 + k], sum[13 + k] *= inverse;
    UNROLL EACH(l, LANES) if (c[0][l]) {
      const long i = (tile + l) * T->elements + e;
      M->lowest_J[i] = sum[2][l], M->energy[i] = sum[0][l], M->J[i] = J[l];
      if (HISTORY) M->plastic_strain[i] = sum[22][l] / volume[l];
      UNROLL EACH(k, 9) M->cauchy[9 * i + k] = sum[13 + k][l];
    }
  }
}

/* The measures of the elements of some blocks, and each tile's integral of the nominal stress. */
void measure(const Tiles *T, const vec *u, const vec *history, long first, long last, const Measures *M,
             vec *piola) {
  const unsigned mode = flush_begin();
  *T->past = (Past){history};
  for (long b = first; b < last; b++) EACH_TERM(T, b)
    FOR_LAW(term->law, add_measures, B, term, c, OWN(b, u + b * T->nodes * DIM, 0), M,
            (b - first) * LANES, piola + (b - first) * 9);
  flush_end(mode);
}

/* For each tile, half the sum of mass times squared velocity. */
void kinetic_energy(const Tiles *T, const vec *mass, const vec *v, vec *sums) {
  const unsigned mode = flush_begin();
  EACH(b, T->blocks) {
    vec sum = splat(0);
    EACH(n, T->nodes) {
      vec square = splat(0);
      UNROLL EACH(c, DIM) square += v[(b * T->nodes + n) * DIM + c] * v[(b * T->nodes + n) * DIM + c];
      sum += mass[T->pattern[b] * T->nodes + n] * square;
    }
    sums[b] = sum / 2;
  }
  flush_end(mode);
}

/* The largest magnitude in a nodal array, times a weight for each node if there are any. */
double peak(const Tiles *T, const vec *values, const double *weights) {
  vec largest[DIM] = {0};
  EACH(b, T->blocks) EACH(n, T->nodes) UNROLL EACH(c, DIM)
    largest[c] = v_max((weights ? weights[n] : 1) * v_abs(values[(b * T->nodes + n) * DIM + c]), largest[c]);
  double result = 0;
  EACH(c, DIM) EACH(l, LANES) result = fmax(result, largest[c][l]);
  return result;
}

/* Raise `most` to the largest rate at which any point loses volume, relative to what it has. Elements
   that have cracked do not count. */
void compression_rate(const Tiles *T, const vec *u, const vec *v, const vec *history, double *most) {
  vec largest = splat(0);
  *T->past = (Past){history};
  EACH(b, T->blocks) EACH_TERM(T, b) for (long e = term->first; e < term->last; e++) {
    const bits counts = (c[0] != 0) & ~cracked(BREAKS(term->law) ? old_mark(B, term, c, e) : splat(0));
    EACH(q, POINTS) {
      vec F[DIM * DIM], rate[DIM * DIM], out[1];
      gradient(B, e, q, u + b * T->nodes * DIM, 1, F);
      gradient(B, e, q, v + b * T->nodes * DIM, 0, rate);
      law_compression(0, F, rate, 0, splat(0), splat(0), 0, out);
      largest = v_max(pick(counts, out[0], splat(0)), largest);
    }
  }
  EACH(l, LANES) *most = fmax(*most, largest[l]);
}
