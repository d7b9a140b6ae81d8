/* The threads that make a call together: either the first block, or all blocks of the launch.

   Every thread of the team enters a TEAM function, and must reach the same barriers. Sums are taken in
   a fixed order, so that a run gives the same bits each time. The loader defines the THREADS of a block. */

#ifndef BLOCK_COPIES /* The emulation keeps the shared memory of all blocks side by side. */
#define BLOCK_COPIES 1
#define PAUSE()
#endif

/* The values for each thread that a block can exchange at once. */
enum { EXCHANGED = 12 };

/* What the blocks of a launch share. `partial` is as [2][EXCHANGED][block]. */
typedef struct { long arrived, next; double *partial; } Launch;

struct Shared {
  double values[EXCHANGED][THREADS];
  Launch *launch;
  long next;
  int blocks, parity;
};
__shared__ Shared shared_copies[BLOCK_COPIES];
#define SHARED shared_copies[blockIdx.x % BLOCK_COPIES]

#define TEAM
#define THREAD ((int)threadIdx.x)
#define BLOCK ((long)blockIdx.x)
#define TEAM_SIZE ((long)SHARED.blocks * THREADS)
#define LEADER (blockIdx.x == 0 && threadIdx.x == 0)
#define IN_PARALLEL(i, n) \
  for (long i = BLOCK * THREADS + THREAD, end_##i = (n), step_##i = TEAM_SIZE; i < end_##i; i += step_##i)

/* Add to a counter, and return what it held. */
INLINE long claim(long *counter, long count) {
  return (long)atomicAdd((unsigned long long *)counter, (unsigned long long)count);
}

/* Raise a number that is not negative. Such numbers are ordered as their bits are. */
INLINE void raise_to(double *most, double x) {
  if (x > 0) atomicMax((unsigned long long *)most, (unsigned long long)__double_as_longlong(x));
}

/* Wait for all blocks, and see what they have written. The launch is cooperative, so they all run at once. */
static __noinline__ void grid_sync(void) {
  __syncthreads();
  if (gridDim.x == 1) return;
  if (THREAD == 0) {
    long *arrived = &SHARED.launch->arrived;
    __threadfence();
    const long all = (claim(arrived, 1) / gridDim.x + 1) * gridDim.x;
    while (*(volatile long *)arrived < all) PAUSE();
    __threadfence();
  }
  __syncthreads();
}

INLINE void team_sync(void) {
  if (SHARED.blocks > 1) grid_sync();
  else __syncthreads();
}

INLINE double merged(int largest, double a, double b) { return !largest ? a + b : a > b ? a : b; }

/* Within each run of `width` threads, a power of 2, give all the sums of their values. Of the first `maxima`
   values they get the largest instead. */
INLINE void reduce_runs(double *values, const int count, const int maxima, int width) {
  EACH(k, count) SHARED.values[k][THREAD] = values[k];
  for (int gap = width / 2; __syncthreads(), gap; gap /= 2)
    if ((THREAD & (width - 1)) < gap) EACH(k, count)
      SHARED.values[k][THREAD] = merged(k < maxima, SHARED.values[k][THREAD], SHARED.values[k][THREAD + gap]);
  EACH(k, count) values[k] = SHARED.values[k][THREAD & -width];
  __syncthreads();
}

/* The same over the whole team. It is a barrier too. */
static __noinline__ void team_reduce(double *values, int total, int maxima) {
  for (; total > 0; values += EXCHANGED, total -= EXCHANGED, maxima -= EXCHANGED) {
    const int count = total < EXCHANGED ? total : (int)EXCHANGED, blocks = SHARED.blocks, parity = SHARED.parity;
    reduce_runs(values, count, maxima, THREADS);
    if (blocks == 1) continue;
    /* Two sets take turns, since a slow block may still be reading the last. */
    double *partial = SHARED.launch->partial + parity * EXCHANGED * blocks;
    if (THREAD == 0) {
      EACH(k, count) partial[k * blocks + BLOCK] = values[k];
      SHARED.parity = !parity;
    }
    grid_sync();
    EACH(k, count) {
      values[k] = k < maxima ? -INFINITY : 0;
      for (int b = THREAD; b < blocks; b += THREADS) values[k] = merged(k < maxima, partial[k * blocks + b], values[k]);
    }
    reduce_runs(values, count, maxima, THREADS);
  }
}

INLINE double team_sum(double x) { return team_reduce(&x, 1, 0), x; }
INLINE double team_max(double x) { return team_reduce(&x, 1, 1), x; }

/* Find the sums of some rows, which have `length` terms on average. Threads that would be idle share a row:
   `part(row, i, n)` adds every n-th term from the i-th on, and `done(row, sum)` takes the result. */
template <class Part, class Done> INLINE void sum_rows(long rows, long length, Part part, Done done) {
  int width = 1;
  while (width < THREADS && 8 * width <= length && 2 * width * rows <= TEAM_SIZE) width *= 2;
  if (width == 1) {
    IN_PARALLEL(row, rows) done(row, part(row, 0, 1));
    return;
  }
  const long row = (BLOCK * THREADS + THREAD) / width;
  double sum = row < rows ? part(row, THREAD % width, width) : 0;
  reduce_runs(&sum, 1, 0, width);
  if (row < rows && THREAD % width == 0) done(row, sum);
}
