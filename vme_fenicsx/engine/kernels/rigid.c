/* Rigid bodies, and their contact with a group of the surface's nodes. It follows turning.c. The loops
   over the nodes are in rigid_nodes.c, and for a GPU in engine/gpu/rigid.cu. */

/* A body is a half space if its radius is 0, and `axis` is then its outward normal. Otherwise it is
   all points within the radius of the line along `axis`, or of the centre if `axis` is zero. With a
   `surface`, it is the solid in that, from the centre and before any turn. `turn` is null unless the body can turn.
   `inverse_mass` is the most that a force on the surface meets, and `energy` the kinetic energy at the start. */
typedef struct {
  double centre[DIM], before[DIM], axis[DIM], radius, friction, inverse_mass, energy;
  const Triangles *surface;
  Turn *turn;
} Rigid;

/* The bodies' history is `[row][body][DIM]`, with these rows. EARLIER is the acceleration at the start of
   the step, and FORCE the body's force on the specimen. */
enum { U, V, A, EARLIER, FORCE, ROWS };
#define ROW(history, row) (history + (row) * bodies * DIM)

/* What `press` sums for each body: its force on the nodes; the squared frequency of its mass on the
   springs; the stiffness k of the springs that will soon close or open; and their k v^2 / 2, with the
   speed v at which they do; and the moment of its force about its centre. */
enum { OWN = DIM, CHANGING, IMPACT, MOMENT_X, MOMENT_Y, MOMENT_Z, SUMS };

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
  /* The time of the last call, and whether the nodes must be listed now. */
  double time, unlisted;
  /* The steps for which the list will last, and whether a GPU made it. */
  long countdown, on_device;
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

/* The same for their rotation, whose history is [body][TURNING]. */
void turn_bodies(const Bodies *P, const Stage *S, const double *old, double *new) {
  if (new != old) {
    EACH(i, P->bodies * TURNING) new[i] = old[i];
    EACH(b, P->bodies) XYZ(c) new[b * TURNING + MOMENT_EARLIER + c] = old[b * TURNING + MOMENT_NOW + c];
  }
  EACH(b, P->bodies) if (P->rigid[b].turn) turn_body(P->rigid[b].turn, S, new + b * TURNING);
}

/* Finish the stage of their rotation, once the sums are those of all ranks. */
void kick_rotations(const Bodies *P, const Stage *S, double *new, Totals *totals) {
  EACH(b, P->bodies) if (P->rigid[b].turn)
    totals->work += kick_turning(P->rigid[b].turn, S, P->sums + b * SUMS + MOMENT_X, new + b * TURNING);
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

/* A vector turned by a matrix of three rows, or turned back. */
INLINE void turned(const double *R, const int back, const vec *x, vec *out) {
  AXES(i) {
    out[i] = splat(0);
    AXES(j) out[i] += R[back ? 3 * j + i : 3 * i + j] * x[j];
  }
}

INLINE vec depth_in_surface(const Rigid *R, const vec *arm, vec *normal) {
  vec own[DIM], outward[DIM], depth = splat(0);
  AXES(c) own[c] = arm[c];
  if (R->turn) turned(R->turn->now, 1, arm, own);
  EACH(l, LANES) {
    double x[3] = {0, 0, 0}, n[3];
    AXES(c) x[c] = LANE(own[c], l);
    LANE(depth, l) = -bounded_distance(R->surface, x, n);
    AXES(c) LANE(outward[c], l) = n[c];
  }
  AXES(c) normal[c] = outward[c];
  if (R->turn) turned(R->turn->now, 0, outward, normal);
  return depth;
}

/* How deep some points are inside a body, and the outward normal there. Outside a surface, a point may
   seem nearer than it is. */
INLINE vec depth_in(const Rigid *R, const vec *x, vec *normal) {
  vec arm[DIM];
  AXES(c) arm[c] = x[c] - R->centre[c];
  if (R->surface) return depth_in_surface(R, arm, normal);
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

/* At the start of a run, a step or a trial (`first`), ask for a new list of nodes if the old may not last. */
void check_list(Bodies *P, const Stage *S, long first) {
  P->unlisted = (first || !S->time) &&
                (--P->countdown <= 0 || S->start != P->time || S->time == S->start || P->on_device != DEVICE);
  if (P->unlisted) P->countdown = S->time > S->start ? LIFE : 0, P->on_device = DEVICE;
  P->time = S->time;
}

/* How far a node and a body may close in on each other while a list lasts. */
INLINE double listing_reach(const Bodies *P, const Stage *S, const double *v, const double *motion) {
  const long bodies = P->bodies;
  double fastest = 0;
  EACH(b, bodies) {
    double speed = 0;
    AXES(c) speed += fabs(ROW(motion, V)[b * DIM + c]);
    const Rigid *R = P->rigid + b;
    if (R->surface && R->turn && S->uv > 0) speed += R->radius * sqrt(dot3(R->turn->angle, R->turn->angle)) / S->uv;
    fastest = larger(speed, fastest);
  }
  return LIFE * 2 * (S->time - S->start) * (P->wave_speed / 2 + 2 * largest_magnitude(P->size, v) + 2 * fastest);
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

/* Make a slide one against the body's own material, which has turned since the nodes were at `before`. */
INLINE void follow_turn(const Rigid *R, const vec *before, vec *slide) {
  vec arm[DIM], own[DIM], later[DIM];
  AXES(c) arm[c] = before[c] - R->before[c];
  turned(R->turn->before, 1, arm, own), turned(R->turn->now, 0, own, later);
  AXES(c) slide[c] -= later[c] - arm[c];
}

INLINE void add_moment(const Rigid *R, const vec *x, const vec *force, long l, double *sum) {
  double arm[3] = {0, 0, 0}, push[3] = {0, 0, 0}, moment[3];
  AXES(c) arm[c] = LANE(x[c], l) - R->centre[c], push[c] = LANE(force[c], l);
  cross3(arm, push, moment);
  XYZ(c) sum[MOMENT_X + c] += moment[c];
}

/* Load the `real` ones of a group of nodes, which are at x and were at `before`, with the forces of body b.
   `sum` gets that body's SUMS. The histories are null if there is no friction, and may be the same. */
INLINE void press_group(const Bodies *P, const Nodes *N, long b, const int32_t *node, unsigned real,
                        const vec *x, const vec *before, Rubbing law, const double *old, double *new,
                        uint8_t *warm, double *sum, Totals *totals) {
  const Rigid *R = P->rigid + b;
  vec normal[DIM], slide[DIM], rubbing[FRICTION_WIDTH] = {0}, dissipated = {0};
  const vec signed_depth = depth_in(R, x, normal), depth = v_max(signed_depth, splat(0));
  AXES(c) slide[c] = x[c] - before[c] - (R->centre[c] - R->before[c]);
  if (R->turn) follow_turn(R, before, slide);
  const vec growth = -dot(slide, normal), later = signed_depth + AHEAD * growth;
  const unsigned touching = real & lanes_of(depth > 0), changing = touching ^ (real & lanes_of(later > 0));
  if (!(touching | changing) && !(*warm && R->friction > 0)) return;
  *warm = touching ? WARM : *warm - (*warm > 0);

  int64_t at[LANES], rows[LANES];
  EACH(l, LANES) at[l] = P->memory[rows[l] = node[l]] + b * (law.delay > 0 ? FRICTION_WIDTH : DIM);
  const vec inverse_mass = fetch(N->inverse_mass, rows), k = P->square / v_max(inverse_mass, splat(R->inverse_mass));
  Spring S = spring(k, depth, growth, P->softness);
  EACH_SET(l, changing) {
    const double speed = LANE(growth, l) / law.dt;
    sum[CHANGING] += LANE(k, l), sum[IMPACT] += LANE(k, l) / 2 * speed * speed;
  }
  unsigned held = touching;
  if (R->friction > 0) {
    EACH_FRICTION_VALUE(c, law) rubbing[c] = fetch(old + c, at);
    const bits holds = keeps_hold(rubbing, depth > 0, signed_depth * P->softness, law);
    if ((held = real & lanes_of(holds))) *warm = WARM;
    rub(rubbing, holds, normal, slide, k, R->friction * S.force, law, &S.energy, &dissipated);
    EACH_SET(l, real) {
      EACH_FRICTION_VALUE(c, law) new[at[l] + c] = LANE(rubbing[c], l);
      totals->dissipated += LANE(dissipated, l);
    }
  }
  vec force[DIM];
  AXES(c) force[c] = S.force * normal[c] + rubbing[c];
  EACH_SET(l, held) {
    double *load = N->loads + rows[l] * (DIM + 1);
    AXES(c) load[c] += LANE(force[c], l), sum[c] += LANE(force[c], l);
    if (R->turn) add_moment(R, x, force, l, sum);
    load[DIM] += LANE(S.tangent, l) * LANE(inverse_mass, l), sum[OWN] += LANE(S.tangent, l) * R->inverse_mass;
    totals->stored += LANE(S.energy, l), totals->deepest = larger(totals->deepest, LANE(depth, l));
  }
}
