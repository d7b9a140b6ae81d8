/* The only kernel. It runs a program until that ends or needs Python, so that a step takes no launch.
   The loader defines `dispatch`, which calls a function by its number. */

/* Who makes a call. For the last, the kernel returns. */
enum { BY_THREAD, BY_BLOCK, BY_GRID, BY_HOST };

/* As the `Call` of kernels/capture.c. */
typedef struct { long function, by, skip; const void *arguments; const double *flag; } Instruction;

static __noinline__ void invoke(const Instruction *call) { dispatch(call->function, (void **)call->arguments); }

/* The first block makes the calls that are too small for all, since its own barrier is much cheaper. */
INLINE long lead(const Instruction *calls, long at) {
  for (;; at++) {
    if (THREAD == 0) {
      for (; calls[at].by == BY_THREAD; at++) {
        if (!calls[at].flag) invoke(calls + at);
        else if (*calls[at].flag == 0) at += calls[at].skip;
      }
      SHARED.next = at, SHARED.blocks = calls[at].by == BY_BLOCK ? 1 : gridDim.x;
    }
    __syncthreads();
    if (calls[at = SHARED.next].by != BY_BLOCK) return at;
    invoke(calls + at);
    __syncthreads();
  }
}

/* Start at one call, and leave the place of the call for the host in `next`. */
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) run(Launch *launch, const Instruction *calls, long at) {
  if (THREAD == 0) SHARED.launch = launch, SHARED.blocks = gridDim.x, SHARED.parity = 0;
  __syncthreads();
  for (;; at++) {
    if (calls[at].by != BY_GRID) {
      if (BLOCK == 0) at = lead(calls, at);
      if (LEADER) launch->next = at;
      grid_sync();
      at = *(volatile long *)&launch->next;
    }
    if (calls[at].by == BY_HOST) return;
    invoke(calls + at);
    grid_sync();
  }
}
