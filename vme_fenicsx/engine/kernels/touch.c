/* The forces of self-contact between points and their listed facets. It follows pairs.h. */

/* A point and a facet can touch only if the cosine between their normals is below this. */
#define FACING -0.05

/* The overhang at which a point slips off the rim of a surface, as a share of the spring's knee. */
#define RIM 0.5

/* The share of a point's motion by which a forgiven depth shrinks, so that the point comes out. */
#define REDEEM 0.5

/* Facets whose squared distances differ by less than this share are equally near. */
#define TIE 1e-9

/* How the points of a group lie to the facets of a slot. `behind` has the lanes that are behind their
   facet and within reach of it; in the others `square` is infinite. */
typedef struct {
  vec square, below; /* the squared distance to the facet, and the distance to its plane */
  vec w[DIM], gap[DIM], normal[DIM];
  Numbers facet, node[DIM];
  unsigned behind, within, sure;
} Sight;

/* The facet that holds each point of a group. The depth is 0 if there is none. `push` is the
   direction in which the depth falls fastest, times that rate. */
typedef struct { vec depth, w[DIM], normal[DIM], push[DIM]; Numbers node[DIM]; } Hold;

/* The same for one point, with its sight of the facet. */
typedef struct {
  int32_t facet, node[DIM], within;
  double square, below, depth, w[DIM], gap[DIM], normal[DIM], push[DIM];
} Touch;

/* The most facets that can hold a point at once, and the most of its sights that a GPU keeps. */
enum { MOST = 12, MOST_SIGHTS = 2 * MOST };

/* Look at the slots of a group that are due, and return the number in which any point is behind its facet. */
INLINE long sight(Group *R, Slot *slots, const double *x, const vec *at, vec last,
                  double slack, double travel, Sight *seen) {
  const vec reach = last + slack;
  vec soonest = splat(INFINITY);
  Sight *S = seen;
  for (Slot *slot = slots + R->first; slot < slots + R->first + R->slots; slot++) {
    vec expiry = expiry_of(slot);
    if (!lanes_of(expiry <= travel + last)) {
      soonest = v_min(expiry, soonest);
      continue;
    }
    vec corner[DIM], edge[DIM - 1][DIM], r[DIM], normal[DIM];
    place(x, (const int32_t *)slot->node, corner);
    EDGES(e) {
      place(x, (const int32_t *)(slot->node + e + 1), edge[e]);
      AXES(c) edge[e][c] -= corner[c];
    }
    AXES(c) r[c] = at[c] - corner[c], normal[c] = NORMAL(edge, c);
    const vec height = dot(r, normal);
    const bits within = nearest(edge, r, S->w, S->gap);
    const vec square = dot(S->gap, S->gap), inverse = 1 / v_sqrt(dot(normal, normal) + 1e-300);
    const bits real = expiry < INFINITY, behind = real & (height < 0) & (square <= reach * reach);
    S->square = pick(behind, square, splat(INFINITY)), S->below = -height * inverse;
    AXES(c) S->normal[c] = normal[c] * inverse;
    memcpy(S->node, slot->node, sizeof S->node), S->facet = slot->facet, S->sure = sure_of(slot);
    S->behind = lanes_of(behind), S->within = lanes_of(within);
    expiry = pick(real, (travel + margin_of(within, -S->below, v_sqrt(square), slack)) * (1 - 1e-6), expiry);
    slot->expiry = __builtin_convertvector(expiry, Floats), soonest = v_min(expiry, soonest);
    S += S->behind && (!DEVICE || S + 1 < seen + MOST_SIGHTS);
  }
  R->expiry = LANE(soonest, 0);
  for (int l = 1; l < LANES; l++) R->expiry = smaller(R->expiry, LANE(soonest, l));
  return S - seen;
}

/* Let each point's nearest facet hold it. That is right if the point is behind the middle of that
   facet, faces it, and is behind no others but its neighbours. Returns the lanes in which it may not be. */
INLINE unsigned hold_nearest(const Sight *seen, long count, double rim, Hold *H) {
  vec least = splat(INFINITY);
  unsigned doubtful = 0, once = 0, twice = 0;
  *H = (Hold){0};
  if (DEVICE) return count > 0; /* With one lane, this short way saves nothing. */
  for (const Sight *S = seen; S < seen + count; S++) {
    const bits nearer = S->square < least;
    const Numbers narrow = __builtin_convertvector(nearer, Numbers);
    const unsigned set = lanes_of(nearer);
    twice |= once & S->behind, once |= S->behind;
    doubtful = (doubtful & ~set) | (set & ~(S->within & S->sure));
    least = v_min(S->square, least), H->depth = pick(nearer, S->below, H->depth);
    AXES(c) {
      H->w[c] = pick(nearer, S->w[c], H->w[c]), H->normal[c] = pick(nearer, S->normal[c], H->normal[c]);
      H->node[c] = (narrow & S->node[c]) | (~narrow & H->node[c]);
    }
  }
  AXES(c) H->push[c] = H->normal[c];
  /* A point that is far past the rim of its only facet has no force, whichever way it faces. */
  const bits past = H->depth * rim <= least - H->depth * H->depth;
  doubtful = (doubtful & ~lanes_of(past)) | (twice & lanes_of(past));
  H->depth = pick(past, splat(0), H->depth);
  if (!twice) return doubtful;
  unsigned tied = 0;
  for (const Sight *S = seen; S < seen + count; S++) {
    Numbers joined = {0};
    AXES(i) AXES(j) joined |= S->node[i] == H->node[j];
    const unsigned near = S->behind & lanes_of(S->square <= least * (1 + 4 * TIE));
    doubtful |= (S->behind & ~lanes_of(__builtin_convertvector(joined, bits))) | (tied & near);
    tied |= near;
  }
  return doubtful;
}

/* List the facets that face the point of one lane, and that it is behind, in their order. */
INLINE int behind(const Groups *G, long p, long l, const Sight *seen, long count, Touch *list) {
  double own[DIM];
  int length = 0, oriented = 0;
  for (const Sight *S = seen; S < seen + count && length < MOST; S++) {
    if (!(S->behind >> l & 1)) continue;
    if (!(S->sure >> l & 1)) {
      double cosine = 0;
      if (!oriented++) point_normal(G->mesh, p, G->nodes->x, own);
      AXES(c) cosine += own[c] * LANE(S->normal[c], l);
      if (cosine > FACING) continue;
    }
    Touch *T = list + length++;
    for (; T > list && T[-1].facet > LANE(S->facet, l); T--) *T = T[-1];
    T->facet = LANE(S->facet, l), T->within = S->within >> l & 1, T->square = LANE(S->square, l), T->below = LANE(S->below, l);
    AXES(c) T->node[c] = LANE(S->node[c], l), T->w[c] = LANE(S->w[c], l);
    AXES(c) T->gap[c] = LANE(S->gap[c], l), T->normal[c] = LANE(S->normal[c], l);
  }
  return length;
}

/* Whether two facets share a node. Tiles and ranks have their own copies, so positions decide. */
INLINE int joined(const double *x, const Touch *A, const Touch *B, double length) {
  int same = 0;
  AXES(i) AXES(j) same |= A->node[i] == B->node[j];
  if (same) return 1;
  AXES(i) AXES(j) {
    double arm[DIM];
    AXES(c) arm[c] = x[A->node[i] * (long)DIM + c] - x[B->node[j] * (long)DIM + c];
    same |= dot(arm, arm) < 1e-12 * length * length;
  }
  return same;
}

/* A point's depth behind a facet. Past the rim of the facet, it fades with the overhang. */
INLINE double faded(const Touch *T, double rim) {
  return T->within ? T->below : T->below - (T->square - T->below * T->below) / rim;
}

/* Bring the nearest facet of a list to its front, with the point's depth behind it. Remove all that
   are joined to that facet, since they are the same surface. Return how many others follow it. */
INLINE int take(const double *x, Touch *list, int count, double rim) {
  int best = 0, shared = 0, left = 0;
  for (int i = 1; i < count; i++) {
    if (list[i].square > list[best].square * (1 + TIE)) continue;
    shared = list[i].square >= list[best].square * (1 - TIE);
    if (!shared || list[i].below > list[best].below) best = i;
  }
  Touch *T = list;
  if (best) {
    const Touch first = *T;
    *T = list[best], list[best] = first;
  }
  Touch deepest = *T;
  for (int i = 1; i < count; i++) {
    if (!joined(x, list + i, T, rim)) list[++left] = list[i];
    else if (!T->within && faded(list + i, rim) > faded(&deepest, rim)) deepest = list[i];
  }
  /* Outside a vertex in 3D a point is behind the planes of some facets, but at a grazing angle. */
  if (DIM == 3 && larger(T->w[0], larger(T->w[1], T->w[DIM - 1])) == 1)
    shared &= 2 * T->below * T->below > T->square;
  /* Mirror images of a facet are equally near a point that lies almost in the planes of both. */
  if (DIM == 3) shared &= 25 * T->below * T->below > T->square;
  const double distance = sqrt(T->square), depth = faded(&deepest, rim);
  if (!T->within && (shared || depth > distance)) { /* The nearest place is a hollow edge or vertex. */
    T->depth = distance;
    AXES(c) T->push[c] = T->gap[c] / distance;
  } else {
    *T = deepest, T->depth = depth;
    AXES(c) T->push[c] = T->normal[c] - (T->within ? 0 : 2 * (T->gap[c] - T->below * T->normal[c]) / rim);
  }
  return left;
}

/* Decide what holds the point of a doubtful lane. Where three surfaces meet, a point can be behind
   several. The deepest then holds it; the others are left in `list`, and their number is returned. */
static int hold_one(const Groups *G, long p, long l, const Sight *seen, long count, double rim,
                    Hold *H, Touch *list) {
  int surfaces = 0, others = 0;
  const Touch *T = 0;
  for (int left = behind(G, p, l, seen, count, list); left; surfaces++) {
    left = take(G->nodes->x, list + surfaces, left, rim);
    if (list[surfaces].depth > (T ? T->depth : 0)) T = list + surfaces;
  }
  LANE(H->depth, l) = T ? T->depth : 0;
  if (!T) return 0;
  AXES(c) LANE(H->node[c], l) = T->node[c], LANE(H->w[c], l) = T->w[c], LANE(H->normal[c], l) = T->normal[c], LANE(H->push[c], l) = T->push[c];
  EACH(i, surfaces) if (list + i != T && list[i].depth > 0) list[others++] = list[i];
  return others;
}

/* Add a force and a squared frequency to a node's load. Each processor has its own way. */
INLINE void add_load(const Groups *G, const Nodes *N, long node, const double *load);

/* Put a force on a point, and its opposite on a facet. With weights w on its nodes, a spring adds at
   most k |w_j| sum(|w_l| / m_l) to the squared frequency at node j. */
INLINE void apply(const Groups *G, const Nodes *N, const Group *R, long l, const int32_t *facet,
                  const double *weights, const double *force, double tangent) {
  enum { ENDS = DIM - 1 };
  const double share = DIM == 2 ? 0 : LANE(R->share, l);
  long node[ENDS + DIM];
  double w[ENDS + DIM], mobility = 0;
  UNROLL EACH(i, ENDS) node[i] = R->ends[i][l], w[i] = i ? share : 1 - share;
  AXES(i) node[ENDS + i] = facet[i], w[ENDS + i] = -weights[i];
  UNROLL EACH(i, ENDS + DIM) mobility += fabs(w[i]) * N->inverse_mass[node[i]];
  UNROLL EACH(i, ENDS + DIM) {
    double load[DIM + 1];
    AXES(c) load[c] = w[i] * force[c];
    load[DIM] = fabs(w[i]) * (mobility * tangent), add_load(G, N, node[i], load);
  }
}

INLINE void place_points(const Group *R, const double *x, vec *at) {
  vec other[DIM];
  place(x, R->ends[0], at);
  if (DIM == 2) return;
  place(x, R->ends[1], other);
  AXES(c) at[c] += R->share * (other[c] - at[c]);
}

/* Load the nodes with the forces of a group's points, at the nodes' last reading. `travel` is that of the
   group's patch. The old and the new history may be the same. */
INLINE void touch_group(const Contact *C, const Nodes *N, Group *R, Slot *slots, Sight *seen, double travel,
                        Rubbing law, const double *old, double *new, Totals *totals) {
  const Groups *G = C->groups;
  const double softness = C->softness, slack = C->slack, friction = C->friction, rim = RIM / softness;
  if (R->expiry > travel && !R->warm) return;
  const int warm = R->warm > 0;
  const vec zero = splat(0), last = warm ? fetch(old + DEPTH, R->memory) : zero;
  R->warm -= warm;
  vec at[DIM], slide[DIM], rubbing[FRICTION_WIDTH] = {0}, dissipated = zero;
  place_points(R, N->x, at);
  const long count = sight(R, slots, N->x, at, last, slack, travel, seen);
  const unsigned real = (1u << R->lanes) - 1, touched = real & lanes_of(last > 0);
  /* The new history may still hold an earlier state. */
  unsigned stale = 0;
  if (old != new && warm) {
    const long mark = friction > 0 && law.delay > 0 ? FRICTION + RUBBED : DEPTH;
    stale = real & lanes_of((fetch(new + DEPTH, R->memory) > 0) | (fetch(new + mark, R->memory) != fetch(old + mark, R->memory)));
  }
  if (!(count | touched | stale)) return;

  Hold H;
  Touch others[LANES][MOST];
  int counts[LANES];
  unsigned several = 0;
  EACH_SET(l, hold_nearest(seen, count, rim, &H))
    several |= ((counts[l] = hold_one(G, R->point[l], l, seen, count, rim, &H, others[l])) > 0) << l;
  const bits touches = H.depth > 0;
  const unsigned touching = lanes_of(touches);
  if (!(touching | touched | stale)) return;
  if (touching | touched) R->warm = WARM;

  place_points(R, N->before, slide);
  AXES(c) slide[c] = at[c] - slide[c];
  AXES(i) {
    vec now[DIM], was[DIM];
    place(N->x, (const int32_t *)(H.node + i), now), place(N->before, (const int32_t *)(H.node + i), was);
    AXES(c) slide[c] -= H.w[i] * (now[c] - was[c]);
  }
  const vec closing = 2 * v_sqrt(dot(slide, slide)), growth = v_min(H.depth - last, closing);
  /* Among the sharp edges of debris the depth often jumps, so there only the approach loads a spring. Nor is
     that stiffer past the rim of a facet, which a point may meet deep down, in a step too long for it. */
  const vec blunt = G->mesh->broken ? 1 / v_sqrt(v_max(dot(H.push, H.push), splat(1))) : splat(1);
  AXES(c) H.push[c] *= blunt;
  const vec loading = G->mesh->broken ? -dot(slide, H.push) : growth + REDEEM * closing;
  const vec pardon = fetch(old + FORGIVEN, R->memory) + H.depth - last - loading;
  const vec forgiven = v_max(v_min(pardon, H.depth), zero);
  Spring S = spring(R->k, H.depth - forgiven, growth, softness);
  if (friction > 0) {
    EACH_FRICTION_VALUE(c, law) rubbing[c] = fetch(old + FRICTION + c, R->memory);
    rub(rubbing, touches, H.normal, slide, R->k, friction * S.force, law, &S.energy, &dissipated);
  }
  if (touched & ~touching & lanes_of(last * softness > 2)) totals->lost = 1;
  vec forces[DIM];
  AXES(c) forces[c] = S.force * H.push[c] + rubbing[c];

  EACH_SET(l, touching | touched | stale) {
    double *now = new + R->memory[l], force[DIM], w[DIM];
    int32_t node[DIM];
    now[DEPTH] = LANE(H.depth, l), now[FORGIVEN] = LANE(forgiven, l);
    if (friction > 0) EACH_FRICTION_VALUE(c, law) now[FRICTION + c] = LANE(rubbing[c], l);
    totals->stored += LANE(S.energy, l), totals->dissipated += LANE(dissipated, l);
    if (!(touching >> l & 1)) continue;
    totals->deepest = larger(totals->deepest, LANE(H.depth, l));
    AXES(c) force[c] = LANE(forces[c], l), w[c] = LANE(H.w[c], l), node[c] = LANE(H.node[c], l);
    apply(G, N, R, l, node, w, force, LANE(S.tangent, l));
    if (several >> l & 1) for (const Touch *T = others[l]; T < others[l] + counts[l]; T++) {
      const Spring more = spring(R->k, v_max(T->depth - forgiven, zero), closing, softness);
      totals->stored += LANE(more.energy, l);
      const double length = G->mesh->broken ? sqrt(larger(dot(T->push, T->push), 1)) : 1;
      AXES(c) force[c] = LANE(more.force, l) * T->push[c] / length;
      apply(G, N, R, l, T->node, T->w, force, LANE(more.tangent, l));
    }
  }
}
