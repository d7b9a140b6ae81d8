/* A list of calls that capture.py has recorded. */

/* A function with its arguments, or else a branch: the next `skip` calls are left out if the flag is 0. */
typedef struct { const void *function; void *arguments; const double *flag; long skip; } Call;

/* A call into Python sets `failed` if it raises an error. */
typedef struct { long count, failed; const Call *calls; } Program;

/* Returns whether the program has failed. */
long run(const Program *P) {
  for (const Call *call = P->calls; call < P->calls + P->count && !P->failed; call++) {
    if (call->function) ((void (*)(void **))call->function)(call->arguments);
    else if (*call->flag == 0) call += call->skip;
  }
  return P->failed;
}
