/* How far the surface has moved since the last search, for a block of tiles at once. It follows watch.c. */

INLINE across greater(across a, across b) {
  const __typeof__(a > b) first = a > b;
  return (across)((first & (__typeof__(first))a) | (~first & (__typeof__(first))b));
}

#define TILE_BLOCK(W, u, b) ((const across *)(u + W->first) + (b) * W->nodes * DIM)

void store_reference(const Watched *W, const double *u) {
  for (long b = 0; b * TILES < W->tiles; b++) EACH(i, W->count) AXES(c)
    W->anchor[(b * W->count + i) * DIM + c] = TILE_BLOCK(W, u, b)[W->node[i] * DIM + c];
}

/* Raise `out` to the MOTIONS at the new of two nodal displacements. */
void motion(const Watched *W, const double *old, const double *new, double *out) {
  across *restrict moved = W->moved;
  for (long b = 0; b * TILES < W->tiles; b++) {
    const across *was = TILE_BLOCK(W, old, b), *now = TILE_BLOCK(W, new, b), *anchor = W->anchor + b * W->count * DIM;
    across most[3 + 2 * DIM], one[DIM], other[DIM];
    UNROLL EACH(k, 3 + 2 * DIM) most[k] = out[k] - (across){0};
    const across *hidden = W->hidden ? W->hidden + b * (W->count + W->edges) : 0;
    EACH(i, W->count) {
      const across off = hidden ? hidden[i] : (across){0};
      AXES(c) {
        const long entry = W->node[i] * DIM + c;
        one[c] = now[entry] - was[entry], moved[i * DIM + c] = other[c] = now[entry] - anchor[i * DIM + c];
        most[2 + c] = greater(off + other[c], most[2 + c]), most[2 + DIM + c] = greater(off - other[c], most[2 + DIM + c]);
      }
      most[0] = greater(off + dot(one, one), most[0]), most[1] = greater(off + dot(other, other), most[1]);
    }
    EACH(e, W->edges) {
      const long from = W->ends[2 * e] * DIM, to = W->ends[2 * e + 1] * DIM;
      AXES(c) one[c] = moved[to + c] - moved[from + c];
      AXES(c) other[c] = W->rest[e * DIM + c] + anchor[to + c] - anchor[from + c];
      if (W->offsets) AXES(c) other[c] += W->offsets[b * W->count * DIM + to + c] - W->offsets[b * W->count * DIM + from + c];
      const across off = hidden ? hidden[W->count + e] : (across){0};
      most[2 + 2 * DIM] = greater(off + dot(one, one) / dot(other, other), most[2 + 2 * DIM]);
    }
    for (long l = 0; l < TILES && b * TILES + l < W->tiles; l++) EACH(k, 3 + 2 * DIM) out[k] = larger(most[k][l], out[k]);
  }
}
