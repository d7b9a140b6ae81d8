/* A list of calls that capture.py has recorded, and the small arrays that go with it to a GPU. */

/* A function with its arguments, or else a branch: the next `skip` calls are left out if the flag is 0.
   A negative number goes back. */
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

/* Some bytes at an address, and their place in an arena. */
typedef struct { long start, place, bytes; } Piece;

void copy_pieces(long count, const Piece *pieces, int64_t *arena, long back) {
  for (const Piece *p = pieces; p < pieces + count; p++) {
    char *own = (char *)p->start, *copy = (char *)arena + p->place;
    memcpy(back ? own : copy, back ? copy : own, p->bytes);
  }
}
