/* A bound on how far the nodes of a contact surface have moved against those near them. It follows
   contact.h.

   A patch is a run of nodes, which lie close together since they are numbered by tile. In a tall
   specimen, neighbours move against each other far more slowly than the platen does. */

enum { PATCH = 256, MOST_LINKS = 31, KNOWN = 32 };

typedef struct {
  double travel;              /* It adds up how much any distance of its pairs can have shrunk since the search. */
  double low[DIM], high[DIM]; /* The range of its nodes' last moves. */
  int32_t count;              /* of the patches that its pairs reach, which may be more than fit in `links` */
  int32_t links[MOST_LINKS];
  int32_t known[KNOWN];       /* Some of those, each at its number's remainder. Most links are found here. */
} Patch;

INLINE long patch_count(const Nodes *N) { return (N->total + PATCH - 1) / PATCH; }

/* Note that a pair of some patch has a node. */
INLINE void link_node(Patch *P, int32_t node) {
  const uint32_t other = (uint32_t)node / PATCH;
  if (P->known[other % KNOWN] == other + 1 || P->count > MOST_LINKS) return;
  P->known[other % KNOWN] = other + 1;
  for (int i = P->count - 1; i >= 0; i--) if (P->links[i] == other) return;
  if (P->count < MOST_LINKS) P->links[P->count] = other;
  P->count++;
}

INLINE void widen(double *restrict low, double *restrict high, const double *from, const double *to) {
  AXES(c) low[c] = smaller(low[c], from[c]), high[c] = larger(high[c], to[c]);
}

/* Add the last move of the listed nodes and of the ghosts to each patch's travel, and a further amount. */
static void add_travel(const Nodes *N, Patch *patches, double more) {
  const long count = patch_count(N);
  double least[DIM], most[DIM];
  AXES(c) least[c] = INFINITY, most[c] = -INFINITY;
  for (long p = 0, i = 0; p < count; p++) {
    const long end = (p + 1) * PATCH < N->total ? (p + 1) * PATCH : N->total;
    double low[DIM], high[DIM], move[DIM];
    AXES(c) low[c] = INFINITY, high[c] = -INFINITY;
    for (; i < N->listed && N->rows[i] < end; i++) {
      AXES(c) move[c] = N->x[N->rows[i] * (long)DIM + c] - N->before[N->rows[i] * (long)DIM + c];
      widen(low, high, move, move);
    }
    for (long n = p * PATCH > N->count ? p * PATCH : N->count; n < end; n++) {
      AXES(c) move[c] = N->x[n * DIM + c] - N->before[n * DIM + c];
      widen(low, high, move, move);
    }
    AXES(c) patches[p].low[c] = low[c], patches[p].high[c] = high[c];
    widen(least, most, low, high);
  }
  for (Patch *P = patches; P < patches + count; P++) {
    double low[DIM], high[DIM], span[DIM];
    AXES(c) low[c] = INFINITY, high[c] = -INFINITY;
    if (P->count > MOST_LINKS) widen(low, high, least, most);
    else EACH(i, P->count) widen(low, high, patches[P->links[i]].low, patches[P->links[i]].high);
    AXES(c) span[c] = larger(high[c] - low[c], 0);
    P->travel += more + sqrt(dot(span, span));
  }
}
