/* Bounds on the highest frequency of a deformed body. */

/* `rest` has the squared frequency of each element at rest, and `tile` that of a free tile. The two
   `rows` have each element's stiffening and its viscous time. Sets the elements' squared bounds, and
   raises omega to the body's. */
TEAM void bound_frequency(long count, const double *rest, double tile, const double *rows, double *squares, double *omega) {
  double most = 0, gain = 0, at_rest = 0;
  IN_PARALLEL(e, count) {
    double growth = rows[e];
    if (rows[count + e] != 0) {
      const double ratio = rows[count + e] * sqrt(rest[e] * growth) / 2, root = sqrt(1 + ratio * ratio) + ratio;
      growth *= root * root;
    }
    squares[e] = rest[e] * growth;
    most = larger(squares[e], most), gain = larger(rest[e] * (growth - 1), gain), at_rest = larger(rest[e], at_rest);
  }
  most = team_max(most), gain = team_max(gain), at_rest = team_max(at_rest);
  most = smaller(tile + gain, most);
  if (LEADER) *omega = larger(sqrt(most > 0 ? most : at_rest), *omega);
}

/* The elements' bounds, each discounted to the frequency that was measured at some step. */
typedef struct {
  long count, step;
  double rest, measured, plain, stale;
  const double *squares;
  double *discounts;
} Calibration;

/* The first measurement is made when the bound has grown by the first factor since the start. The next
   follows when it has grown by the second, but within this range of steps. */
#define WORTHWHILE 1.05
#define STALE 1.08
enum { SOONEST = 64, LATEST = 320 };

/* Set omega to the discounted bound, and `stale` if it is time to measure. */
TEAM void discount(Calibration *C, long step, double *omega) {
  double plain = 0, discounted = 0;
  IN_PARALLEL(e, C->count) plain = larger(C->squares[e], plain), discounted = larger(C->discounts[e] * C->squares[e], discounted);
  plain = team_max(plain), discounted = team_max(discounted);
  if (!LEADER) return;
  C->plain = plain = sqrt(plain), *omega = sqrt(discounted), C->stale = 0;
  if (!(WORTHWHILE * C->rest < plain && plain < INFINITY)) *omega = plain > 0 ? plain : C->rest;
  else C->stale = step >= C->step + (*omega > STALE * C->measured ? SOONEST : LATEST);
}

/* Lanczos's method, whose vectors `equations/spectrum.py` keeps. Each row has a diagonal entry and a norm.
   A trial displacement has the norm `tiny`. The others are the weights of the iteration under way. */
typedef struct {
  long count, most;
  double tiny, going, square, product, largest, inverse, probe, diagonal, norm;
  double *rows;
} Lanczos;

void open_lanczos(Lanczos *L) { L->count = 0, L->largest = L->square = 0, L->going = L->most > 0; }

/* From the squared norm of the next force. Without one, the body has no more modes. */
void scale_lanczos(Lanczos *L) {
  const double norm = sqrt(L->square);
  L->going = L->square > 1e-10 * L->largest * L->largest;
  L->norm = -norm, L->inverse = 1 / norm, L->probe = L->tiny / norm, L->product = 0;
}

/* From the product of its shape with the change of the internal force. */
void extend_lanczos(Lanczos *L) {
  double *row = L->rows + 2 * L->count++;
  row[0] = L->product * L->inverse, row[1] = -L->norm, L->diagonal = -row[0];
  L->largest = larger(row[0], L->largest), L->square = 0, L->going = L->count < L->most;
}
