/* Contact between the nodes of the surface and analytic rigid bodies. It follows contact.h. */

/* A body is a half space if its radius is 0, and `axis` is then its outward normal. Otherwise it is
   all points within the radius of the line along `axis`, or of the centre if `axis` is zero. */
typedef struct { double centre[DIM], before[DIM], axis[DIM], radius, friction, inverse_mass; } Rigid;

/* The bodies' history is `[row][body][DIM]`, with the rows of rigid_motion.py. */
enum { U, V, A, EARLIER, FORCE, ROWS };
#define ROW(history, row) (history + (row) * bodies * DIM)

/* Take a stage up to its kick, with the coefficients of `Stage`. The histories may be the same. */
void advance(long bodies, Rigid *R, const double *centres, const double *old, double *new,
             double uv, double ua, double va, double ve) {
  if (new != old) {
    memcpy(new, old, ROWS * bodies * DIM * sizeof(double));
    memcpy(ROW(new, EARLIER), ROW(old, A), bodies * DIM * sizeof(double));
  }
  EACH(b, bodies) AXES(c) {
    const long i = b * DIM + c;
    R[b].before[c] = centres[i] + ROW(new, U)[i];
    ROW(new, U)[i] += uv * ROW(new, V)[i] + ua * ROW(new, A)[i];
    ROW(new, V)[i] += va * ROW(new, A)[i] + ve * ROW(new, EARLIER)[i];
    R[b].centre[c] = centres[i] + ROW(new, U)[i];
  }
}

/* Finish the stage with the `sums` of `press` over all ranks. `mobility` is the inverse mass by body
   and component, or 0 where the motion is not free. The work is that of the whole bodies. */
void recoil(long bodies, const Rigid *R, const double *sums, const double *mobility,
            const double *gravity, double *new, double kick, Totals *totals) {
  EACH(b, bodies) AXES(c) {
    const long i = b * DIM + c;
    const double force = sums[b * (DIM + 1) + c];
    totals->work += (ROW(new, FORCE)[i] + force) / 2 * (R[b].centre[c] - R[b].before[c]);
    ROW(new, FORCE)[i] = force;
    ROW(new, A)[i] = gravity[i] - force * mobility[i];
    ROW(new, V)[i] += kick * ROW(new, A)[i];
  }
  double own = 0;
  EACH(b, bodies) own = larger(own, sums[b * (DIM + 1) + DIM]);
  totals->stiffness += own;
}

/* How deep some points are inside a body, and the outward normal there. */
INLINE vec depth_in(const Rigid *R, const vec *x, vec *normal) {
  vec arm[DIM];
  AXES(c) arm[c] = x[c] - R->centre[c];
  const vec along = dot(arm, R->axis);
  if (R->radius == 0) {
    AXES(c) normal[c] = splat(R->axis[c]);
    return -along;
  }
  AXES(c) arm[c] -= along * R->axis[c];
  const vec distance = v_sqrt(dot(arm, arm)), inverse = 1 / v_max(distance, splat(1e-300));
  AXES(c) normal[c] = arm[c] * inverse;
  return R->radius - distance;
}

/* List the nodes that are within a reach of any body, in a nodal displacement. Returns the greatest
   depth of any node, which is negative if all are outside. */
double approach(long bodies, const Rigid *R, Nodes *N, const double *u, double reach) {
  vec deepest = splat(-INFINITY);
  long listed = 0;
  for (long first = 0; first < N->count; first += LANES) {
    const long lanes = N->count - first < LANES ? N->count - first : LANES;
    int32_t node[LANES];
    int64_t entry[LANES];
    EACH(l, LANES) entry[l] = N->entries[node[l] = first + (l < lanes ? l : 0)];
    vec x[DIM], normal[DIM], depth = splat(-INFINITY);
    place(N->X, node, x);
    AXES(c) x[c] += fetch(u + c * TILES, entry);
    EACH(b, bodies) depth = v_max(depth_in(R + b, x, normal), depth);
    deepest = v_max(depth, deepest);
    EACH_SET(l, lanes_of(-depth <= reach) & ((1u << lanes) - 1)) N->rows[listed++] = first + l;
  }
  N->listed = listed;
  EACH(l, LANES) N->rows[listed + l] = 0;
  EACH(l, LANES) deepest[0] = larger(deepest[0], deepest[l]);
  return deepest[0];
}

typedef struct {
  long bodies;
  const Rigid *rigid;
  const Nodes *nodes;
  const int64_t *memory; /* [node]: where its friction forces, [body][DIM], start in the history */
  uint8_t *warm; /* For LANES listed nodes and a body: for how many calls a history may hold a force. */
  double *sums;  /* [body][DIM + 1]: its force on the nodes, and the squared frequency of its mass */
} Near;

/* A node's spring is `square` times its mass. The history is null if there is no friction.
   The old and the new one may be the same. */
void press(const Near *P, double square, double softness, const double *old, double *new, Totals *result) {
  const Nodes nodes = *P->nodes, *N = &nodes;
  Totals totals = *result;
  totals.stored = totals.stiffness = 0;
  memset(P->sums, 0, P->bodies * (DIM + 1) * sizeof(double));
  for (long first = 0; first < N->listed; first += LANES) {
    const int32_t *node = N->rows + first;
    const unsigned real = N->listed - first < LANES ? (1u << (N->listed - first)) - 1 : (1u << LANES) - 1;
    vec x[DIM];
    place(N->x, node, x);
    EACH(b, P->bodies) {
      const Rigid *R = P->rigid + b;
      vec normal[DIM], slide[DIM], rubbing[DIM] = {0}, dissipated = {0};
      const vec depth = v_max(depth_in(R, x, normal), splat(0));
      const unsigned touching = real & lanes_of(depth > 0);
      uint8_t *warm = P->warm + first / LANES * P->bodies + b;
      if (!touching && !(*warm && R->friction > 0)) continue;
      *warm = touching ? WARM : *warm - 1;

      int64_t at[LANES], rows[LANES];
      EACH(l, LANES) at[l] = P->memory[rows[l] = node[l]] + b * DIM;
      const vec inverse_mass = fetch(N->inverse_mass, rows), k = square / inverse_mass;
      place(N->before, node, slide);
      AXES(c) slide[c] = x[c] - slide[c] - (R->centre[c] - R->before[c]);
      Spring S = spring(k, depth, -dot(slide, normal), softness);
      if (R->friction > 0) {
        AXES(c) rubbing[c] = fetch(old + c, at);
        rub(rubbing, depth > 0, normal, slide, k, R->friction * S.force, &S.energy, &dissipated);
        EACH_SET(l, real) {
          AXES(c) new[at[l] + c] = rubbing[c][l];
          totals.dissipated += dissipated[l];
        }
      }
      vec force[DIM];
      AXES(c) force[c] = S.force * normal[c] + rubbing[c];
      EACH_SET(l, touching) {
        double *load = N->loads + rows[l] * (DIM + 1), *sum = P->sums + b * (DIM + 1);
        AXES(c) load[c] += force[c][l], sum[c] += force[c][l];
        load[DIM] += S.tangent[l] * inverse_mass[l], sum[DIM] += S.tangent[l] * R->inverse_mass;
        totals.stored += S.energy[l], totals.deepest = larger(totals.deepest, depth[l]);
      }
    }
  }
  *result = totals;
}
