/* The pairs of a search, laid out for the vector arithmetic of touch.c. It follows search.c. */

/* A point's history: its depth, the part of that which carries no force, and the friction force. */
enum { DEPTH, FORGIVEN, FRICTION };

/* One facet for each point of a group, with a bit for each that is sure to go on facing its point.
   A point that has no more facets gets one without size. */
typedef struct { int32_t node[DIM][LANES], sure; } Slot;

/* LANES points that have pairs, or that touched in the last state. Their facets fill `slots` slots
   from `first` on. None can touch before the relative motion has reached `gap`. */
typedef struct {
  vec k, share;
  int64_t memory[LANES]; /* where each point's history starts */
  int32_t point[LANES], ends[2][LANES], first, slots, lanes;
  float gap;
} Group;

typedef struct {
  long count, widest; /* of the groups, and the most slots that one has */
  const Mesh *mesh;
  Nodes *nodes;
  const double *k;       /* [point] */
  const int64_t *memory; /* [point] */
  int32_t *tally, *seat; /* [point]: scratch */
  Group *groups;
} Groups;

long group_size(void) { return sizeof(Group); }
long slot_size(void) { return sizeof(Slot); }

/* Read each point's depth in the old history. Only the points of groups are ever written, so clear
   what the state before the old one left of theirs in a new history. */
void read_depths(const Groups *G, long width, const double *old, double *new, double *depths) {
  EACH(p, G->mesh->points) depths[p] = old[G->memory[p] + DEPTH * LANES];
  if (new != old) EACH(g, G->count) EACH(l, LANES) EACH(i, width) new[G->groups[g].memory[l] + i * LANES] = 0;
}

/* Form the groups, and return the number of slots that they need. */
long group(Groups *G, long count, const Pair *pairs, const double *depths) {
  const Mesh *M = G->mesh;
  int32_t *tally = G->tally, *live = G->seat;
  long length = 0, slots = 0;
  memset(tally, 0, M->points * sizeof(int32_t));
  EACH(i, count) tally[pairs[i].point]++;
  EACH(p, M->points) live[length] = p, length += (tally[p] > 0) | (depths[p] > 0);
  G->count = (length + LANES - 1) / LANES, G->widest = 0;
  EACH(g, G->count) {
    Group *R = G->groups + g;
    const long lanes = length - g * LANES < LANES ? length - g * LANES : LANES;
    int32_t most = 0, touching = 0;
    EACH(l, LANES) { /* The last point also fills the lanes that are left, without any facet. */
      const long p = live[g * LANES + (l < lanes ? l : lanes - 1)];
      R->point[l] = p, R->k[l] = G->k[p], R->share[l] = M->shares[p], R->memory[l] = G->memory[p];
      R->ends[0][l] = M->ends[2 * p], R->ends[1][l] = M->ends[2 * p + 1];
      most = tally[p] > most ? tally[p] : most, touching |= depths[p] > 0;
    }
    R->first = slots, R->slots = most, R->lanes = lanes, R->gap = touching ? 0 : INFINITY;
    slots += most, G->widest = most > G->widest ? most : G->widest;
  }
  return slots;
}

/* Fill the slots, and list the nodes that they need beside those which `used` marks already. Returns
   the least relative motion that can make any pair touch. */
double fill(const Groups *G, long count, const Pair *pairs, long room, Slot *slots, uint8_t *used) {
  const Mesh *M = G->mesh;
  memset(slots, 0, room * sizeof(Slot));
  EACH(g, G->count) EACH(l, G->groups[g].lanes) {
    const Group *R = G->groups + g;
    G->seat[R->point[l]] = g * LANES + l, G->tally[R->point[l]] = R->first;
    used[R->ends[0][l]] |= 1, used[R->ends[1][l]] |= 1;
  }
  for (const Pair *P = pairs; P < pairs + count; P++) {
    const uint32_t seat = G->seat[P->point], l = seat % LANES, sure = P->cosine < MUST_FACE;
    Group *R = G->groups + seat / LANES;
    Slot *S = slots + G->tally[P->point]++;
    AXES(i) used[S->node[i][l] = M->facets[P->facet * (long)DIM + i]] |= 1;
    S->sure |= sure << l, R->gap = P->needed < R->gap ? P->needed : R->gap;
  }
  double least = INFINITY;
  for (const Group *R = G->groups; R < G->groups + G->count; R++) {
    least = smaller(least, R->gap);
    /* A point that might turn away from a facet needs the facets that give its normal. */
    unsigned unsure = 0;
    EACH(s, R->slots) {
      const Slot *S = slots + R->first + s;
      EACH(l, LANES) unsure |= (S->node[0][l] != S->node[1][l] && !(S->sure >> l & 1)) << l;
    }
    EACH_SET(l, unsure)
      for (long k = M->start[R->point[l]]; k < M->start[R->point[l] + 1]; k++)
        AXES(i) used[M->facets[M->own[k] * (long)DIM + i]] |= 1;
  }
  Nodes *N = G->nodes;
  long listed = 0;
  EACH(n, N->count) N->rows[listed] = n, listed += used[n];
  N->listed = listed;
  return larger(least, 0);
}
