/* A pressure that follows some facets. Arrays on them are [node or point][facet][component]. */

typedef struct {
  long facets, nodes, points, dim;
  const double *values;  /* [point][node]: the shape functions */
  const double *slopes;  /* [dim - 1][point][node] */
  const double *weights; /* [point][facet]: signed, so that a positive pressure pushes */
  const double *rest;    /* the nodes' positions */
} Pressed;

TEAM void press_facets(const Pressed *P, const double *u, const double *pressure, double *forces, double *resultant) {
  const long dim = P->dim;
  double total[3] = {0};
  IN_PARALLEL(f, P->facets) {
    EACH(n, P->nodes) EACH(c, dim) forces[(n * P->facets + f) * dim + c] = 0;
    EACH(q, P->points) {
      double t[2][3] = {0};
      EACH(k, dim - 1) EACH(n, P->nodes) EACH(c, dim) {
        const long i = (n * P->facets + f) * dim + c;
        t[k][c] += P->slopes[(k * P->points + q) * P->nodes + n] * (P->rest[i] + u[i]);
      }
      if (dim < 3) t[1][2] = 1; /* A line's second tangent is the z axis, and a point's first the y axis. */
      if (dim < 2) t[0][1] = 1;
      EACH(c, dim) {
        const double normal = t[0][(c + 1) % 3] * t[1][(c + 2) % 3] - t[0][(c + 2) % 3] * t[1][(c + 1) % 3];
        const double load = P->weights[q * P->facets + f] * pressure[q * P->facets + f] * normal;
        total[c] += load;
        EACH(n, P->nodes) forces[(n * P->facets + f) * dim + c] += P->values[q * P->nodes + n] * load;
      }
    }
  }
  EACH(c, dim) {
    const double sum = team_sum(total[c]);
    if (LEADER) resultant[c] = sum;
  }
}
