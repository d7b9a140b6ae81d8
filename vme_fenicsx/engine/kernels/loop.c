/* The time loop: the length of each step, the step, and what is kept of it. `stepping/driver.py`
   captures these functions in order. */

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
  /* What `StepControl.plan` measures: what contact adds to the squared frequency; the bound on the
     material's frequency; the largest rate of compression; and the longest step that contact can follow. */
  double stiffness, frequency, compression, stride;
  /* The state's time and that before it, the length and the end of its step, and the least J after that. */
  double t, before, length, next, lowest_J;
  /* Over all steps. */
  double least_J, shortest_step, longest_step;
  /* Flags: the step follows the state; the frequency is due; and so is the rate of compression. */
  double adapts, measures, compresses;
  /* Take at most so many steps, and return once another like the last would pass the time `until`. */
  long most, taken;
  double until;
  /* Which of the two states is the present one, and why the steps have ended. */
  long turn, outcome;
  /* Flags: an observer needs to see the state; the steps go on; they do so from each of the two states;
     and the step under way has not ended them. */
  double stop, going, from[2], proceeds;
} Control;

/* Begin to plan the step from a state: say what must be measured. */
void open_plan(Control *C) {
  C->adapts = !C->fixed, C->measures = C->adapts && C->steps >= C->due;
  C->compresses = C->measures && C->cautious && C->wait == 1;
  C->stiffness = 0;
  if (C->measures) C->frequency = C->compression = 0, C->stride = INFINITY;
}

/* Set the length and the end of the step from those measurements. */
void close_plan(Control *C) {
  if (C->measures) {
    double omega = C->frequency;
    if (C->cautious) {
      const double needed = 2 * C->cfl * C->compression / (C->stiffness ? MOST_IN_CONTACT : MOST_COMPRESSION);
      omega = larger(2 * C->cfl / C->stride, smaller(larger(needed, omega), MOST_CUT * omega));
      omega = larger(C->omega * pow(1 - FASTEST_GROWTH, (double)C->wait), omega);
    }
    const int calm = C->may_wait && omega < 1.01 * C->omega;
    C->wait = !calm ? 1 : 2 * C->wait < LONGEST_WAIT ? 2 * C->wait : LONGEST_WAIT;
    C->omega = omega, C->due = C->steps + C->wait;
  }
  const double square = SHARED_MARGIN * (C->omega * C->omega + C->bounce * C->stiffness);
  C->length = C->fixed ? C->fixed : smaller(C->longest, C->cfl * 2 / larger(sqrt(square), C->omega));
  const double dt = C->length * C->share;
  C->next = C->t + dt;
  if (C->fixed) { /* Keep to multiples of the step, whatever the round-off. */
    const double mark = (floor(C->t / C->fixed + 1e-6) + 1) * C->fixed;
    if (C->next > mark - 1e-3 * dt) C->next = mark;
  }
  if (C->next > C->end - 1e-6 * dt) C->next = C->end;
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

enum { STEPPED, CRUSHED, UNSOUND };

static void go_on(Control *C, int wanted) {
  C->going = wanted && C->taken < C->most && C->t < C->end;
  C->from[C->turn] = C->going, C->from[1 - C->turn] = 0;
}

void open_steps(Control *C) { C->stop = 0, C->taken = 0, C->outcome = STEPPED, go_on(C, 1); }

/* Before a planned step. The steps end before the run's last, unless that is their first. */
void begin_step(Control *C) {
  const int last = C->taken && C->next == C->end;
  if (!last && C->length < CRUSHED_SHARE * C->longest_step) C->outcome = CRUSHED;
  C->proceeds = !last && C->outcome == STEPPED, go_on(C, C->proceeds);
}

/* Count a step if it is sound, and add up some kinds of work from their old and new rates. Shortened steps
   grow back to their full length. */
void accept_step(Control *C, long works, const double *old_power, const double *power, double *work) {
  if (!(C->lowest_J > 0)) {
    C->outcome = UNSOUND, C->proceeds = 0, go_on(C, 0);
    return;
  }
  const double dt = C->next - C->t;
  EACH(i, works) work[i] += dt / 2 * (old_power[i] + power[i]);
  C->before = C->t, C->t = C->next, C->turn ^= 1, C->steps++, C->taken++;
  if (C->lowest_J < SUDDEN * C->lowest) C->wait = 1, C->due = C->steps;
  if (C->steps >= C->due) C->lowest = C->lowest_J;
  if (C->steps % 4 == 0) C->share = smaller(2 * C->share, 1);
  C->least_J = smaller(C->lowest_J, C->least_J), C->longest_step = larger(dt, C->longest_step);
  if (C->t < C->end || C->steps == 1) C->shortest_step = smaller(dt, C->shortest_step);
}

/* After the observers have kept what they need of a step. */
void end_step(Control *C) { go_on(C, !C->stop && 2 * C->t - C->before < C->until); }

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
