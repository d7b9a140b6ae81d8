/* The time loop: the length of each step, the step, and what is kept of it. It follows capture.c. */

/* While the bound on the frequency changes slowly, it is computed only once in this many steps. */
enum { LONGEST_WAIT = 8 };
/* It is computed at once if the least J, which every stage reports, has fallen by this factor. */
#define SUDDEN 0.99
/* A time step that oscillates with the ringing behind a shock makes that ringing grow. So the default
   step grows by no more than this share from one step to the next. */
#define FASTEST_GROWTH 2e-3
/* In a shock the stiffness changes within a step, which the bound cannot foresee. So the volumetric
   strain of a default step is at most the first share, and the step falls at most by the second factor. */
#define MOST_COMPRESSION 0.04
#define MOST_CUT 6
/* Nodes that strike a surface compress their elements fast, but only for a step or two. */
#define MOST_IN_CONTACT 0.15
/* Every scheme's default step is within 0.85 of its limit. Contact may use most of that margin, so
   the step is shortened only once contact adds a quarter to the squared frequency. */
#define SHARED_MARGIN 0.8
/* A step that has fallen to this share of the longest means that an element is crushed. */
#define CRUSHED_SHARE 1e-4

typedef struct {
  /* The settings. `fixed` is 0 unless the step is. `bounce` is the factor on the stiffness of contact. */
  double end, cfl, fixed, longest, bounce;
  long cautious, may_wait;
  /* What the next steps depend on besides the state. */
  long steps, retries, wait, due;
  double omega, share, lowest;
  /* What the programs of `Gauges` measure. */
  double stiffness, frequency, compression, stride;
  /* The state's time and that before it, the length and the end of its step, and the least J after that. */
  double t, before, length, next, lowest_J;
  /* Over all steps. */
  double least_J, shortest_step, longest_step;
  /* Which of the two states is the present one, and whether an observer needs to see it. */
  long turn;
  double stop;
} Control;

/* For one state: what contact adds to the squared frequency; the bound on the material's frequency, with
   the longest step that contact can follow; and the largest rate of compression. */
typedef struct { const Program *stiffness, *frequency, *compression; } Gauges;

/* Set the length and the end of the step from a state. Returns whether a program has failed. */
long plan_step(Control *C, const Gauges *G) {
  C->length = C->fixed;
  if (!C->fixed) {
    C->stiffness = 0;
    if (run(G->stiffness)) return 1;
    if (C->steps >= C->due) {
      C->frequency = C->compression = 0, C->stride = INFINITY;
      if (run(G->frequency) || (C->cautious && C->wait == 1 && run(G->compression))) return 1;
      double omega = C->frequency;
      if (C->cautious) {
        const double needed = 2 * C->cfl * C->compression / (C->stiffness ? MOST_IN_CONTACT : MOST_COMPRESSION);
        omega = larger(2 * C->cfl / C->stride, smaller(larger(needed, omega), MOST_CUT * omega));
        omega = larger(C->omega * pow(1 - FASTEST_GROWTH, C->wait), omega);
      }
      const int calm = C->may_wait && omega < 1.01 * C->omega;
      C->wait = !calm ? 1 : 2 * C->wait < LONGEST_WAIT ? 2 * C->wait : LONGEST_WAIT;
      C->omega = omega, C->due = C->steps + C->wait;
    }
    const double square = SHARED_MARGIN * (C->omega * C->omega + C->bounce * C->stiffness);
    C->length = smaller(C->longest, C->cfl * 2 / larger(sqrt(square), C->omega));
  }
  const double dt = C->length * C->share;
  C->next = C->t + dt;
  if (C->fixed) { /* Keep to multiples of the step, whatever the round-off. */
    const double mark = (floor(C->t / C->fixed + 1e-6) + 1) * C->fixed;
    if (C->next > mark - 1e-3 * dt) C->next = mark;
  }
  if (C->next > C->end - 1e-6 * dt) C->next = C->end;
  return 0;
}

/* Limit a step so that two nodes close in by no more than a stride, or a quarter of an open pore. */
void limit_stride(double stride, double pore, double closed, double speed, double *step) {
  *step = smaller(*step, larger(stride, (pore - closed) / 4) / (2 * speed));
}

/* Complete a stage whose scheme's coefficients are set. */
void open_stage(Stage *S, Report *report) {
  S->keep = 1 / (1 + S->damping * S->kick), S->kept_kick = S->keep * S->kick, S->evaluations++;
  *report = (Report){1};
}

/* Set a stage of the planned step, from that of a step from 0 to 1. */
void scale_stage(const Control *C, const Stage *unit, Stage *S) {
  const double dt = C->next - C->t;
  S->start = unit->start ? S->time : C->t, S->time = unit->time == 1 ? C->next : C->t + unit->time * dt;
  S->uv = unit->uv * dt, S->ua = unit->ua * dt * dt;
  S->va = unit->va * dt, S->ve = unit->ve * dt, S->kick = unit->kick * dt;
}

/* A load that is not finite shows in the power a step before it reaches the elements. */
void judge_step(const Report *report, const double *power, double *lowest_J) {
  *lowest_J = isfinite(*power) ? report->lowest_J : -INFINITY;
}

/* Count a step. Shortened steps grow back to their full length. */
static void accept(Control *C) {
  const double dt = C->next - C->t;
  C->before = C->t, C->t = C->next, C->turn ^= 1, C->steps++;
  if (C->lowest_J < SUDDEN * C->lowest) C->wait = 1, C->due = C->steps;
  if (C->steps >= C->due) C->lowest = C->lowest_J;
  if (C->steps % 4 == 0) C->share = smaller(2 * C->share, 1);
  C->least_J = smaller(C->lowest_J, C->least_J), C->longest_step = larger(dt, C->longest_step);
  if (C->t < C->end || C->steps == 1) C->shortest_step = smaller(dt, C->shortest_step);
}

/* One of the two states that take turns: its gauges, the step from it to the other, what observers
   keep of it, and its rates and sums of some kinds of work. */
typedef struct { const Gauges *gauges; const Program *step, *record; long works; double *power, *work; } Turn;

enum { STEPPED, RAISED, CRUSHED, UNSOUND };

/* Take at most so many steps. Return before the run's last step, unless that is the first here, and
   once another step like the last would pass the time `until`. */
long advance(Control *C, const Turn *first, const Turn *second, double until, long most) {
  C->stop = 0;
  for (long taken = 0; taken < most && C->t < C->end; taken++) {
    const Turn *old = C->turn ? second : first, *new = C->turn ? first : second;
    if (plan_step(C, old->gauges)) return RAISED;
    if (taken && C->next == C->end) break;
    if (C->length < CRUSHED_SHARE * C->longest_step) return CRUSHED;
    if (run(old->step)) return RAISED;
    if (!(C->lowest_J > 0)) return UNSOUND;
    EACH(i, new->works) new->work[i] += (C->next - C->t) / 2 * (old->power[i] + new->power[i]);
    accept(C);
    if (run(new->record)) return RAISED;
    if (C->stop || 2 * C->t - C->before >= until) break;
  }
  return STEPPED;
}

/* Ask for a return if any of some values has reached its limit. */
void stop_at(Control *C, long count, const double *values, const double *limits) {
  EACH(i, count) if (values[i] >= limits[i]) C->stop = 1;
}

/* A table in memory. With an interval, it has a row only for a step that passes a multiple of that. */
typedef struct { long count, capacity, width; double interval, wanted; double *rows; } Rows;

void want_row(Rows *R, const Control *C) {
  R->wanted = !R->interval || C->t >= C->end || floor(C->t / R->interval) != floor(C->before / R->interval);
}

/* Add the time and some values, and ask for a return once the table is full. */
void keep_row(Rows *R, double t, const double *values, double *stop) {
  double *row = R->rows + R->count++ * (R->width + 1);
  row[0] = t, memcpy(row + 1, values, R->width * sizeof(double));
  if (R->count == R->capacity) *stop = 1;
}
