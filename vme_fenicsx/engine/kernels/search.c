/* The search for the facets that each point may soon touch. It follows tree.h. */

/* Find the facets that each point may touch once it has moved by the skin relative to them, and is at
   most `slack` deeper than `depths`. A slack of 0 means a survey. A point's pairs come in the order of
   their facets. Returns the number of pairs, of which only `room` are written; or -1 if memory ran
   out or the positions are absurd. */
static long search(const Mesh *M, long nodes, const double *x, const double *X, const double *depths,
                   double skin, double slack, double wall, double spacing, long room, Pair *pairs) {
  if (!M->points) return 0;
  Tree tree, *T = &tree;
  long total = build_tree(T, M, nodes, x, spacing) ? 0 : -1;
  const float fuzz = T->fuzz, most = skin * T->scale;
  for (long first = 0; first < M->points && total >= 0; first += WIDE) {
    const long count = M->points - first < WIDE ? M->points - first : WIDE;
    fvec at[DIM], normal[DIM], reach;
    for (long l = 0; l < WIDE; l++) {
      const long p = first + (l < count ? l : count - 1), k = M->start[p], node = M->ends[2 * p];
      const int between = DIM == 3 && node != M->ends[2 * p + 1];
      const Quad sum = T->normals[between ? M->own[k] : M->count + node] +
                       T->normals[between ? M->own[k + 1] : M->count + node];
      double place[DIM];
      point_at(M, p, x, place);
      AXES(c) ((float *)(at + c))[l] = (place[c] - T->origin[c]) * T->scale, ((float *)(normal + c))[l] = sum[c];
      ((float *)&reach)[l] = (slack + depths[p]) * T->scale;
    }
    f_normalise(normal);
    const fvec radius = reach + (most + fuzz);
    float low[DIM], high[DIM];
    AXES(c) low[c] = lowest(at[c] - radius), high[c] = -lowest(-at[c] - radius);
    const int32_t *end = meeting(T, T->top, 0, low, high, T->found);

    for (const int32_t *leaf = T->found; leaf < end; leaf++) {
      const Leaf *L = T->leaves + *leaf;
      const Branch *B = T->level[0] + *leaf / WIDE;
      const long facet = M->first[*leaf], lane = *leaf % WIDE;
      const unsigned real = (1u << (M->first[*leaf + 1] - facet)) - 1;
      fvec outside[DIM];
      AXES(c) outside[c] = f_max(f_max(B->low[c][lane] - at[c], at[c] - B->high[c][lane]), f_splat(0));
      const fbits near = (dot(outside, outside) <= radius * radius) &
                         (dot(normal, T->cones[*leaf].axis) <= T->cones[*leaf].limit);
      EACH_SET(l, f_lanes_of(near) & ((1u << count) - 1)) {
        fvec r[DIM];
        float direction[DIM];
        AXES(c) r[c] = at[c][l] - L->corner[c], direction[c] = normal[c][l];
        const fvec height = dot(r, L->normal), cosine = dot(direction, L->normal);
        fvec over = f_max(dot(r, L->side[DIM - 1]) - L->offset, f_splat(0));
        EDGES(e) over = f_max(over, dot(r, L->side[e]));
        /* The plane of a facet also moves as the facet turns, so beyond it half of the height counts. */
        const fvec square = height * height + over * over, rise = f_pick(over > 0, height / 2, height);
        const unsigned hits = real & f_lanes_of((square <= radius[l] * radius[l]) & (rise <= most + fuzz) &
                                                (cosine <= MAY_FACE));
        if (!hits) continue;
        const fvec needed = (f_max(f_sqrt(square) - reach[l], rise) - fuzz) * (float)spacing;
        EACH_SET(h, hits) {
          if (related(M, first + l, M->facets + (facet + h) * DIM, x, X, wall, slack == 0)) continue;
          if (total < room) pairs[total] = (Pair){first + l, facet + h, needed[h], cosine[h]};
          total++;
        }
      }
    }
    if (total > MOST_PAIRS * (first + 1000)) total = -1;
  }
  free_tree(T);
  return total;
}

/* The greatest depth, up to `most`, of a point behind the middle of its nearest facet. `scratch`
   has two numbers for each point. */
static double sunk(const Mesh *M, long count, const Pair *pairs, const double *x, double most, double *scratch) {
  double *closest = scratch, *under = scratch + M->points, deepest = 0;
  EACH(p, M->points) closest[p] = most, under[p] = 0;
  for (const Pair *P = pairs; P < pairs + count; P++) {
    const int32_t *node = M->facets + P->facet * (long)DIM;
    double at[DIM], gap[DIM], normal[DIM];
    if (P->needed >= closest[P->point]) continue;
    point_at(M, P->point, x, at);
    const int within = nearest_one(node, x, at, gap);
    const double distance = sqrt(dot(gap, gap));
    if (distance >= closest[P->point]) continue;
    facet_normal(node, x, normal);
    const int inside = within && dot(gap, normal) > 0 && P->cosine < -0.5f;
    closest[P->point] = distance;
    /* At the tip of a closed fold the normals cancel, and their mean has no meaning. */
    under[P->point] = inside && point_normal(M, P->point, x, normal) > 0.7 ? distance : 0;
  }
  EACH(p, M->points) deepest = larger(deepest, under[p]);
  return deepest;
}

/* That depth from the positions alone, or -1 if memory ran out. */
double survey(const Mesh *M, long nodes, const double *x, const double *X, double most, double wall, double spacing) {
  double *scratch = calloc(2 * M->points + 1, sizeof(double)), depth = -1;
  for (long room = 2 * M->points + 1, count = room; scratch && depth < 0; room = count) {
    Pair *pairs = malloc(room * sizeof(Pair));
    if (!pairs) break;
    count = search(M, nodes, x, X, scratch, most, 0, wall, spacing, room, pairs);
    if (count <= room) depth = sunk(M, count, pairs, x, most, scratch);
    free(pairs);
  }
  free(scratch);
  return depth;
}
