/* CUDA's words for the host's C++ compiler, so that the same source can be tested without a card.

   Each thread is a fibre that runs until its next barrier, and each block runs until it waits for the
   others. So a barrier that is missing changes the results when `emulate` takes them in the other order. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define BLOCK_COPIES 8
#define UNROLL
#define __global__
#define __shared__ static
#define __launch_bounds__(...)
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))
#define __threadfence()
#define __syncthreads() yield(__COUNTER__)
#define __syncthreads_or(vote) any_vote(vote, __COUNTER__)
#define PAUSE() yield(PAUSED)

static struct { unsigned x; } threadIdx, blockIdx, gridDim;

static unsigned long long atomicAdd(unsigned long long *at, unsigned long long x) { return (*at += x) - x; }
static void atomicMax(unsigned long long *at, unsigned long long x) { *at = x > *at ? x : *at; }
static long long __double_as_longlong(double x) { long long y; return memcpy(&y, &x, sizeof y), y; }
static double rcbrt(double x) { return 1 / cbrt(x); }

/* A fibre that waits at a barrier has that barrier's number instead. */
enum { FRESH = -1, READY = -2, PAUSED = -3, ENDED = -4, STACK_BYTES = 1 << 18 };

struct Fibre { void *place[5]; int state; };
static Fibre *fibre;
static void *scheduler[5], (*kernel)(void);

static __noinline__ void jump(void **place) { __builtin_longjmp(place, 1); }

static __noinline__ void yield(int state) {
  fibre->state = state;
  if (!__builtin_setjmp(fibre->place)) jump(scheduler);
}

static int any_vote(int vote, int barrier) {
  static int votes;
  votes = 0, yield(barrier), votes |= vote, yield(barrier), vote = votes, yield(barrier);
  return vote;
}

static void begin(void) { kernel(), yield(ENDED); }

static __noinline__ void resume(char *stack) {
  static ucontext_t context;
  if (__builtin_setjmp(scheduler)) return;
  if (fibre->state != FRESH) jump(fibre->place);
  getcontext(&context);
  context.uc_stack.ss_sp = stack, context.uc_stack.ss_size = STACK_BYTES, context.uc_link = 0;
  makecontext(&context, begin, 0), setcontext(&context);
}

/* Run a block until it pauses or ends, and return which. Or return READY if its threads are at odds. */
static int run_block(Fibre *fibres, char *stacks, int reversed) {
  for (;;) {
    for (int i = 0; i < THREADS; i++) {
      fibre = fibres + (threadIdx.x = reversed ? THREADS - 1 - i : i);
      if (fibre->state < 0 && fibre->state != ENDED) resume(stacks + threadIdx.x * (long)STACK_BYTES);
    }
    const int state = fibres->state;
    if (state == PAUSED) return state;
    for (int i = 0; i < THREADS; i++) {
      if (fibres[i].state != state) return READY;
      if (state != ENDED) fibres[i].state = READY;
    }
    if (state == ENDED) return state;
  }
}

struct Arguments { void *launch, *calls; long at; };
static Arguments given;
static void run_given(void);

/* Launch the kernel. Returns whether some threads missed a barrier that others reached. */
extern "C" long emulate(long blocks, long reversed, void *launch, void *calls, long at) {
  static char *stacks = (char *)malloc(BLOCK_COPIES * THREADS * (long)STACK_BYTES);
  static Fibre fibres[BLOCK_COPIES][THREADS];
  for (auto &block : fibres) for (Fibre &own : block) own.state = FRESH;
  kernel = run_given, given = {launch, calls, at}, gridDim.x = blocks;
  for (int ended = 0, alone = 0; ended < blocks; alone += ended > 0) {
    if (alone > 2) return 1;
    for (int i = ended = 0; i < blocks; i++) {
      blockIdx.x = reversed ? blocks - 1 - i : i;
      const int state = run_block(fibres[blockIdx.x], stacks + blockIdx.x * THREADS * (long)STACK_BYTES, reversed);
      if (state == READY) return 1;
      ended += state == ENDED;
    }
  }
  return 0;
}

/* The loader puts this after the kernel. */
#define BIND_KERNEL \
  static void run_given(void) { run((Launch *)given.launch, (const Instruction *)given.calls, given.at); }
