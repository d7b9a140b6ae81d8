/* When self-contact looks at the motion and searches for pairs, and how it follows its ghosts. It follows
   pairs.h. `terms/contact/self_contact.py` captures these functions in order. */

/* The pairs are found again once any edge has turned by this angle. MAY_FACE allows a little more. */
#define MOST_TURN 0.18
/* The most steps between two looks at the motion. */
#define LONGEST_WAIT 16
/* A thick skin makes long lists, and a thin one makes many searches. The least cost is near these
   multiples of the geometric mean of an edge and of a step's motion: in contact, and without any. */
#define SKIN 1.2
#define IDLE_SKIN 5.0

#if DEVICE
typedef double across;
#else
typedef double across __attribute__((vector_size(8 * TILES)));
#endif

/* The nodes of a cell that may be exposed, and edges between them. The tiles' entries in a nodal
   array start at `first`. */
typedef struct {
  long first, tiles, nodes, count, edges;
  const int64_t *node; /* [count] */
  const int64_t *ends; /* [edge][2]: places in `node` */
  const double *rest;  /* [edge][DIM]: the edge at rest */
  across *anchor;         /* [block][count][DIM]: the displacement at the last search */
  across *moved;          /* [count][DIM]: scratch */
  const across *offsets;  /* [block][count][DIM]: of the nodes at rest from the cell's, under a map */
  const across *hidden;   /* [block][count + edges], after erosion: -inf for what a tile does not expose */
} Watched;

/* The maxima that a look finds: a node's squared move in a stage, and that from the anchor; each component
   of the motion since the anchor, and its negative; and the squared change of an edge over its squared
   length, which bounds how far a normal has turned. */
enum { STEP_MOVE, MOVE, RISE, FALL = RISE + DIM, TURN = FALL + DIM, MOTIONS };

/* Begin a stage. `first` is whether it starts a step or is a trial. */
void open_contact(Contact *C, const Stage *S, long first) {
  C->countdown -= first && S->time > S->start;
  C->slack = first || S->time ? C->usual_slack : C->initial_slack;
  /* The initial state's pairs reach too deep to be kept. */
  C->fresh = isnan(C->time) || C->on_device != DEVICE || (first && (S->start != C->time || !S->start));
  C->look = C->fresh || (first && C->countdown <= 0);
}

void open_look(double *found) { EACH(k, MOTIONS) found[k] = k < RISE || k == TURN ? 0 : -INFINITY; }

/* Ask for a search if the pairs may not last. `deepest` bounds the depth of any rank's points. */
void plan_search(Contact *C, const double *found, double deepest) {
  const Groups *G = C->groups;
  const double images = C->stretches ? 2 : 1; /* An image also moves by as much as the period has changed. */
  double range[DIM];
  AXES(c) range[c] = larger(found[RISE + c] + found[FALL + c], 0);
  C->spent = images * smaller(2 * sqrt(found[MOVE]), sqrt(dot(range, range)));
  /* Two nodes may close in on each other. A stage is at least half of a step, and the speed may grow
     before the next look. */
  C->closing = 2 * 3 * images * sqrt(found[STEP_MOVE]) + 1e-300;
  C->unlisted = C->fresh || C->spent + C->closing / 2 > C->skin || found[TURN] > MOST_TURN * MOST_TURN;
  if (!C->unlisted) return;
  const int idle = C->gap > 0;
  const double size = smaller(G->spacing, G->wall), wanted = (idle ? IDLE_SKIN : SKIN) * sqrt(C->closing * size);
  C->skin = larger(smaller(larger(wanted, (idle ? 0.3 : 0.05) * size), 2 * size), smaller(2 * C->closing, 4 * G->spacing));
  C->margin = C->skin + C->slack + deepest, C->cover = C->fresh ? 0 : C->cover - C->spent;
  C->uncovered = C->has_ghosts && !(C->margin <= C->cover);
  C->read = NAN, C->moved = C->spent = 0, C->on_device = DEVICE;
  if (C->fresh) C->wait = 0;
}

/* Read each point's depth in the old history. Only the points of groups are ever written, so replace
   what the state before the old one left of theirs in a new history. After other groups, try all points. */
TEAM void read_depths(const Contact *C, const double *old, double *new) {
  const Groups *G = C->groups;
  const Group *groups = (const Group *)G->space;
  IN_PARALLEL(p, G->mesh->points) G->depths[p] = old[G->memory[p] + DEPTH];
  if (new != old) IN_PARALLEL(i, C->fresh ? G->mesh->points : G->count * LANES) {
    const long first = C->fresh ? G->memory[i] : groups[i / LANES].memory[i % LANES];
    for (long k = first; k < first + G->width; k++) if (new[k] != old[k]) new[k] = old[k];
  }
}

/* Look again before the pairs run out, and if possible before any can touch. */
void plan_look(Contact *C) {
  const int asleep = larger(C->moved, C->spent + C->closing / 2) < C->gap;
  const double steps = ((asleep ? smaller(C->skin, C->gap) : C->skin) - C->spent) / C->closing + 0.5;
  C->countdown = C->wait = larger(smaller(steps, smaller(2 * C->wait, LONGEST_WAIT)), 1);
  C->moved = larger(C->moved, C->spent + (C->wait - 0.5) * C->closing);
}

/* After any look: decide what the stage must do. */
void wake_contact(Contact *C, const Stage *S, long first, double stiffness, long *length) {
  C->time = S->time, *length = 0;
  C->awake = C->moved >= C->gap, C->active = C->awake || stiffness;
  C->reread = C->awake && (isnan(C->read) || (first && C->read != S->start));
  C->unseen = C->reread ? C->moved : 0;
  if (C->awake) C->read = S->time;
}

TEAM void read_nodes(const Contact *C, const double *u) { gather(C->groups->nodes, u); }

TEAM void store_anchor(const Contact *C, const double *u) { locate(C->groups->nodes, u, C->groups->anchor); }

/* A loop over the nodes that are ghosts elsewhere, and over their rows of the mail. */
#define EACH_ORIGINAL(H, n, k) \
  IN_PARALLEL(i, H->nodes) for (long n = H->node[i], at = H->start[i], k; at < H->start[i + 1] && (k = H->row[at], 1); at++)

/* Post the shifted positions of the search, or else of the last reading. `stretch` carries a period at rest
   to what it is now. */
TEAM void post_positions(const Contact *C, long anchored, const double *stretch) {
  const Ghosts *H = C->ghosts;
  const double *x = anchored ? C->groups->anchor : C->groups->nodes->x;
  EACH_ORIGINAL(H, n, k) AXES(c) {
    double shift = 0;
    AXES(a) shift += H->shifts[k * DIM + a] * stretch[a * DIM + c];
    H->mail->originals[k * (DIM + 1) + c] = x[n * DIM + c] + shift;
  }
}

TEAM void take_positions(const Contact *C, long anchored) {
  const Nodes *N = C->groups->nodes;
  double *x = anchored ? C->groups->anchor : N->x;
  IN_PARALLEL(k, N->total - N->count) AXES(c) {
    const long i = (N->count + k) * DIM + c;
    if (!anchored) N->before[i] = x[i];
    x[i] = C->ghosts->mail->copies[k * (DIM + 1) + c];
  }
}

/* Post the ghosts' loads, and clear them. */
TEAM void post_loads(const Contact *C) {
  const Nodes *N = C->groups->nodes;
  double *loads = N->loads + N->count * (DIM + 1);
  IN_PARALLEL(i, (N->total - N->count) * (DIM + 1)) C->ghosts->mail->copies[i] = loads[i], loads[i] = 0;
}

/* Add the loads that have come back. Unless it is null, `moments` gets the sum of each shift times its force. */
TEAM void take_loads(const Contact *C, double *moments) {
  const Ghosts *H = C->ghosts;
  double sums[DIM * DIM] = {0}, *loads = C->groups->nodes->loads;
  EACH_ORIGINAL(H, n, k) {
    const double *load = H->mail->originals + k * (DIM + 1);
    EACH(c, DIM + 1) loads[n * (DIM + 1) + c] += load[c];
    if (moments) AXES(a) AXES(c) sums[a * DIM + c] += H->shifts[k * DIM + a] * load[c];
  }
  if (!moments) return;
  team_reduce(sums, DIM * DIM, 0);
  if (LEADER) EACH(i, DIM * DIM) moments[i] = sums[i];
}
