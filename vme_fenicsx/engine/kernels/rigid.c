/* Contact between the nodes of the surface and analytic rigid bodies. It follows contact.h. */

/* A body is a half space if its radius is 0, and `axis` is then its outward normal. Otherwise it is
   all points within the radius of the line along `axis`, or of the centre if `axis` is zero. `energy` is
   its kinetic energy at the start. */
typedef struct { double centre[DIM], before[DIM], axis[DIM], radius, friction, inverse_mass, energy; } Rigid;

/* The bodies' history is `[row][body][DIM]`, with these rows. EARLIER is the acceleration at the start of
   the step, and FORCE the body's force on the specimen. */
enum { U, V, A, EARLIER, FORCE, ROWS };
#define ROW(history, row) (history + (row) * bodies * DIM)

/* What `press` sums for each body: its force on the nodes; the squared frequency of its mass on the
   springs; the stiffness k of the springs that will soon close or open; and their k v^2 / 2, with the
   speed v at which they do. */
enum { OWN = DIM, CHANGING, IMPACT, SUMS };

/* A spring that closes within a step makes or loses energy, up to k (v dt)^2 / 32. This factor on the
   squared frequency keeps that below a thousandth of the energy of the body, and of the specimen. */
#define RESOLUTION 600
/* The stages for which a node's motion is extrapolated. They must cover the next step. */
#define AHEAD 3

/* The nodes near the bodies are listed again after so many steps. */
enum { LIFE = 12 };

typedef struct {
  long bodies;
  Rigid *rigid;
  const double *centres;  /* [body][DIM]: at rest */
  const double *mobility; /* [body][DIM]: the inverse mass, or 0 where the motion is not free */
  const double *gravity;  /* [body][DIM] */
  Nodes *nodes;
  const int64_t *memory; /* [node]: where its history of friction starts, which is by body */
  uint8_t *warm; /* For LANES listed nodes and a body: for how many calls a history may hold a force. */
  double *sums;  /* [body][SUMS], and then the external work */
  /* A node's spring is `square` times its mass, or the body's if that is less. */
  double square, softness, delay;
  /* Of the specimen: its entries in a nodal array, its wave speed, its mass and its first kinetic energy. */
  long size;
  double wave_speed, mass, energy;
  /* The time of the last call, and the steps for which the list of nodes will last. */
  double time;
  long countdown;
} Bodies;

/* Take a stage up to its kick. The histories may be the same. */
void move_bodies(const Bodies *P, const Stage *S, const double *old, double *new) {
  const long bodies = P->bodies;
  if (new != old) {
    memcpy(new, old, ROWS * bodies * DIM * sizeof(double));
    memcpy(ROW(new, EARLIER), ROW(old, A), bodies * DIM * sizeof(double));
  }
  EACH(b, bodies) AXES(c) {
    const long i = b * DIM + c;
    P->rigid[b].before[c] = P->centres[i] + ROW(new, U)[i];
    ROW(new, U)[i] += S->uv * ROW(new, V)[i] + S->ua * ROW(new, A)[i];
    ROW(new, V)[i] += S->va * ROW(new, A)[i] + S->ve * ROW(new, EARLIER)[i];
    P->rigid[b].centre[c] = P->centres[i] + ROW(new, U)[i];
  }
}

/* Set one component of a body's motion instead. Its displacement may count from the stage's start. */
void prescribe(const Bodies *P, long body, long c, long relative, double moved, double velocity, double *new) {
  const long bodies = P->bodies, i = body * DIM + c;
  ROW(new, U)[i] = relative ? P->rigid[body].before[c] - P->centres[i] + moved : moved;
  ROW(new, V)[i] = isfinite(velocity) ? velocity : 0;
  P->rigid[body].centre[c] = P->centres[i] + ROW(new, U)[i];
}

/* Finish the stage, once the sums are those of all ranks. The work is that of the whole bodies. */
void kick_bodies(const Bodies *P, const Stage *S, double *new, Totals *totals) {
  const long bodies = P->bodies;
  const double energy = fabs(P->energy + P->sums[bodies * SUMS]);
  double own = 0, bouncing = 0;
  EACH(b, bodies) {
    const Rigid *R = P->rigid + b;
    const double *sum = P->sums + b * SUMS;
    AXES(c) {
      const long i = b * DIM + c;
      totals->work += (ROW(new, FORCE)[i] + sum[c]) / 2 * (R->centre[c] - R->before[c]);
      ROW(new, FORCE)[i] = sum[c];
      ROW(new, A)[i] = P->gravity[i] - sum[c] * P->mobility[i];
      ROW(new, V)[i] += S->kick * ROW(new, A)[i];
    }
    own = larger(own, sum[OWN]);
    bouncing += fmin(sum[CHANGING] * R->inverse_mass, sum[IMPACT] / R->energy);
    bouncing += fmin(sum[CHANGING] / P->mass, sum[IMPACT] / energy);
  }
  totals->stiffness = larger(totals->stiffness + own, RESOLUTION * bouncing);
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

/* At the start of a run, a step or a trial (`first`): if the list may not last, list the nodes that can reach a body
   within the next steps. */
void list_nodes(Bodies *P, const Stage *S, long first, const double *old_u, const double *u, const double *v,
                const double *motion) {
  const long bodies = P->bodies;
  if (!first && S->time) return;
  if (--P->countdown > 0 && S->start == P->time && S->time != S->start) return;
  double fastest = 0;
  EACH(b, bodies) {
    double speed = 0;
    AXES(c) speed += fabs(ROW(motion, V)[b * DIM + c]);
    fastest = larger(speed, fastest);
  }
  const double speed = P->wave_speed / 2 + 2 * largest_magnitude(P->size, v) + 2 * fastest;
  approach(bodies, P->rigid, P->nodes, u, LIFE * 2 * (S->time - S->start) * speed);
  memset(P->warm, WARM, (P->nodes->count / LANES + 1) * bodies);
  gather(P->nodes, old_u);
  P->countdown = S->time > S->start ? LIFE : 0;
}

/* Friction goes on while a node that has long been sliding lifts off for a moment, or each such hop
   would feed the next. Long is the first share of the longest delay, and a moment the second share of
   the time beyond that. `depth` is measured in the springs' knees. */
#define LONG 0.6
#define MOMENT 0.3

INLINE bits keeps_hold(vec *h, bits touches, vec depth, Rubbing law) {
  if (law.delay == 0) return touches;
  h[PRESSED] = pick(touches, splat(law.t), h[PRESSED]);
  return touches | ((depth > -1) & (law.t - h[PRESSED] < MOMENT * (h[AGE] - LONG * law.delay)));
}

/* List the forces on the nodes at a displacement. The history is null if there is no friction. The old
   and the new one may be the same. `work` is this rank's external work so far. */
void press(Bodies *P, const Stage *stage, const double *u, const double *old, double *new, double work,
           Totals *result, long *length, int64_t *entries, double *forces) {
  const double square = P->square, softness = P->softness, delay = P->delay, t = stage->time, dt = stage->uv;
  gather(P->nodes, u);
  P->time = t, P->sums[P->bodies * SUMS] = work;
  const Nodes nodes = *P->nodes, *N = &nodes;
  const Rubbing law = {delay, t, dt};
  Totals totals = *result;
  totals.stored = totals.stiffness = 0;
  memset(P->sums, 0, P->bodies * SUMS * sizeof(double));
  for (long first = 0; first < N->listed; first += LANES) {
    const int32_t *node = N->rows + first;
    const unsigned real = N->listed - first < LANES ? (1u << (N->listed - first)) - 1 : (1u << LANES) - 1;
    vec x[DIM], before[DIM];
    place(N->x, node, x), place(N->before, node, before);
    EACH(b, P->bodies) {
      const Rigid *R = P->rigid + b;
      vec normal[DIM], slide[DIM], rubbing[FRICTION_WIDTH] = {0}, dissipated = {0};
      const vec signed_depth = depth_in(R, x, normal), depth = v_max(signed_depth, splat(0));
      AXES(c) slide[c] = x[c] - before[c] - (R->centre[c] - R->before[c]);
      const vec growth = -dot(slide, normal), later = signed_depth + AHEAD * growth;
      const unsigned touching = real & lanes_of(depth > 0), changing = touching ^ (real & lanes_of(later > 0));
      uint8_t *warm = P->warm + first / LANES * P->bodies + b;
      if (!(touching | changing) && !(*warm && R->friction > 0)) continue;
      *warm = touching ? WARM : *warm - (*warm > 0);

      int64_t at[LANES], rows[LANES];
      EACH(l, LANES) at[l] = P->memory[rows[l] = node[l]] + b * (delay > 0 ? FRICTION_WIDTH : DIM);
      const vec inverse_mass = fetch(N->inverse_mass, rows), k = square / v_max(inverse_mass, splat(R->inverse_mass));
      Spring S = spring(k, depth, growth, softness);
      double *sum = P->sums + b * SUMS;
      EACH_SET(l, changing) sum[CHANGING] += k[l], sum[IMPACT] += k[l] / 2 * (growth[l] / dt) * (growth[l] / dt);
      unsigned held = touching;
      if (R->friction > 0) {
        EACH_FRICTION_VALUE(c, law) rubbing[c] = fetch(old + c, at);
        const bits holds = keeps_hold(rubbing, depth > 0, signed_depth * softness, law);
        if ((held = real & lanes_of(holds))) *warm = WARM;
        rub(rubbing, holds, normal, slide, k, R->friction * S.force, law, &S.energy, &dissipated);
        EACH_SET(l, real) {
          EACH_FRICTION_VALUE(c, law) new[at[l] + c] = rubbing[c][l];
          totals.dissipated += dissipated[l];
        }
      }
      vec force[DIM];
      AXES(c) force[c] = S.force * normal[c] + rubbing[c];
      EACH_SET(l, held) {
        double *load = N->loads + rows[l] * (DIM + 1);
        AXES(c) load[c] += force[c][l], sum[c] += force[c][l];
        load[DIM] += S.tangent[l] * inverse_mass[l], sum[OWN] += S.tangent[l] * R->inverse_mass;
        totals.stored += S.energy[l], totals.deepest = larger(totals.deepest, depth[l]);
      }
    }
  }
  *result = totals;
  *length = scatter(N, entries, forces, result);
}
