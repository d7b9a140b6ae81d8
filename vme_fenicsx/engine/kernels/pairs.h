/* The pairs of a point and a facet that may touch, and the state of self-contact. It follows facets.h.
   The CPU finds the pairs in search.c and pairs.c, and a GPU in engine/gpu/search.cu. */

/* Two normals can come to oppose each other before the next search only if their cosine is below
   the first number. Below the second, they are sure to go on opposing. */
#define MAY_FACE 0.42f
#define MUST_FACE -0.55f

/* No sound surface has so many pairs for each point. */
enum { MOST_PAIRS = 2000 };

/* Some normals have at least this cosine with an axis. A direction whose cosine with it is above the
   result cannot come to oppose any of them. */
INLINE double cone_limit(double spread) {
  spread -= 1e-5;
  return spread > MAY_FACE ? MAY_FACE * spread + sqrt((1 - MAY_FACE * MAY_FACE) * (1 - spread * spread)) : 2;
}

/* The relative motion that a point needs to be behind a facet and within reach of it. The plane of a facet
   also moves as the facet turns, so beyond the facet half of the height counts. */
INLINE vec margin_of(bits within, vec height, vec distance, double reach) {
  return v_max(pick(within, height, height / 2), distance - reach);
}

/* Whether, at rest, a point lies on a facet, or the two are close and have material between them.
   Such a pair is the two sides of one wall or one corner, and can never touch. In a survey, it is
   enough that the point is behind the facet. In a broken body the point must still lie there, at x. */
INLINE int related(const Mesh *M, long p, const int32_t *node, const double *x, const double *X, double wall,
                   int survey) {
  double at[DIM], gap[DIM], n[DIM];
  point_at(M, p, X, at), facet_normal(node, X, n);
  AXES(c) gap[c] = at[c] - X[node[0] * (long)DIM + c];
  const double height = dot(gap, n), square = dot(n, n) * wall * wall;
  if ((height * fabs(height) > 1e-12 * square) | (height * height > 9 * square)) return 0;
  int on = 0, also = 0;
  AXES(i) on |= node[i] == M->ends[2 * p], also |= node[i] == M->ends[2 * p + 1];
  if (on & also) return 1;
  nearest_one(node, X, at, gap);
  const double distance = sqrt(dot(gap, gap));
  if (distance < 1e-6 * wall) return 1;
  if (distance > 3 * wall) return 0;
  normalise(n);
  if (dot(gap, n) < 0.2 * distance) return 0;
  if (M->broken) {
    double now[DIM];
    point_at(M, p, x, at), nearest_one(node, x, at, now), facet_normal(node, x, n);
    if (dot(now, n) < 0 || 4 * dot(now, now) < distance * distance) return 0;
  }
  if (survey || distance < 0.35 * wall) return 1;
  point_normal(M, p, X, n);
  return dot(gap, n) < 0;
}

/* A point, a facet, the relative motion that they need to touch, and the cosine of their normals. */
typedef struct { int32_t point, facet; float needed, cosine; } Pair;

/* A point's history: its depth, the part of that which carries no force, and that of friction. */
enum { DEPTH, FORGIVEN, FRICTION };

#if DEVICE
typedef float Floats;
typedef int32_t Numbers;
#else
typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef int32_t Numbers __attribute__((vector_size(4 * LANES)));
#endif

/* One facet for each point of a group. Each number is twice that of the facet, plus 1 if that is sure
   to go on facing the point. The expiry is the patch's `travel` at which the point may be behind the facet and
   within reach of it. It is infinite if the point has no more facets. */
typedef struct { Floats expiry; Numbers facet, node[DIM]; } Slot;

INLINE vec expiry_of(const Slot *S) { return __builtin_convertvector(S->expiry, vec); }
INLINE unsigned sure_of(const Slot *S) { return lanes_of(__builtin_convertvector(S->facet << 31, bits) < 0); }

/* LANES points that have pairs, or that touched in the last state. Their facets fill `slots` slots
   from `first` on. */
typedef struct {
  double expiry; /* the least of its slots' */
  int32_t first, slots, lanes, patch;
  int32_t warm; /* the calls for which a history may still hold a depth */
  int32_t point[LANES];
  vec k, share;
  int64_t memory[LANES]; /* where each point's history starts */
  int32_t ends[2][LANES];
} Group;

typedef struct {
  long count, width;     /* of the groups, and of a point's history */
  const Mesh *mesh;
  Nodes *nodes;
  const double *k;       /* [point] */
  const int64_t *memory; /* [point] */
  double *anchor;        /* the nodes' positions at the search */
  double *depths;        /* [point]: at the search */
  double wall, spacing;
  /* The groups come first in this workspace. It has `room` bytes, and a search says how many it needs. */
  Scratch *space;
  long room, needed;
  long patches, slots, seen; /* where the CPU has put those in it */
} Groups;

/* The rows for the exchange of ghosts, each as wide as a node's load: of the nodes that are ghosts elsewhere,
   and of the ghosts here. */
typedef struct { double *originals, *copies; } Mail;

/* The nodes that are ghosts elsewhere. Each has some rows of the mail, each row with its periodic shift. */
typedef struct {
  long nodes;
  const int32_t *node;
  const int64_t *start, *row;
  const double *shifts;
  const Mail *mail;
} Ghosts;

/* Self-contact between two searches. */
typedef struct {
  Groups *groups;
  const Ghosts *ghosts;
  /* A point may be found at most `slack` deeper than its motion explains. Such a jump is forgiven, so
     that it makes no energy. In the initial state the slack is another. */
  double softness, friction, delay, usual_slack, initial_slack, slack;
  /* The times of the last call and of the last reading of the nodes. */
  double time, read;
  /* The steps between the last two looks at the motion, and those to the next. */
  long wait, countdown;
  /* Whether there are ghosts, whether their periods change, and whether a GPU made the last search. */
  long has_ghosts, stretches, on_device;
  /* The relative motion that the pairs last for; that since their search; and that in a step. */
  double skin, spent, closing;
  /* How near the ghosts must be complete for a search, and how near they still are. */
  double margin, cover;
  /* A bound on the relative motion from the last search up to the next look, and the least motion that
     can make a pair touch. */
  double moved, gap;
  /* A bound on any relative motion between the last call and the nodes' reading before the last. */
  double unseen;
  /* Flags: the pairs belong to another state; the motion must be looked at; the pairs must be found; the
     ghosts must be chosen; some pair may touch; the old state must be read again; and the status may change. */
  double fresh, look, unlisted, uncovered, awake, reread, active;
} Contact;

/* Put a point in one lane of a group. */
INLINE void seat_point(const Groups *G, Group *R, long l, long p) {
  const Mesh *M = G->mesh;
  R->point[l] = p, LANE(R->k, l) = G->k[p], LANE(R->share, l) = M->shares[p], R->memory[l] = G->memory[p];
  R->ends[0][l] = M->ends[2 * p], R->ends[1][l] = M->ends[2 * p + 1];
}

INLINE void open_group(Group *R, long first, long slots, long lanes, int touching) {
  R->first = first, R->slots = slots, R->lanes = lanes, R->warm = touching * WARM;
  R->expiry = touching ? 0 : INFINITY;
}

/* Put a pair in one lane of a group's slot. */
INLINE void seat_pair(const Mesh *M, Group *R, Slot *S, long l, const Pair *P) {
  AXES(i) ((int32_t *)(S->node + i))[l] = M->facets[P->facet * (long)DIM + i];
  ((int32_t *)&S->facet)[l] = 2 * P->facet + (P->cosine < MUST_FACE), ((float *)&S->expiry)[l] = P->needed;
  R->expiry = smaller(R->expiry, P->needed);
}
