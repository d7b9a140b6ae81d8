/* The rotation of rigid bodies, always in three dimensions. It is plain C, and follows distance.h. */

/* A body's entries in the history of rotation: the unit quaternion, with its scalar first; the angular
   velocity and momentum; the moment on the body; and that at the start of the step. */
enum { QUATERNION, SPIN = 4, MOMENTUM = 7, MOMENT_NOW = 10, MOMENT_EARLIER = 13, TURNING = 16 };

/* The matrices `now` and `before` turn the body from rest to the end and the start of a stage, and `angle`
   is the vector of the rotation between them. The inverse inertia is that at rest. It is zero if the
   angular velocity is prescribed, and `driven` then has its value at the stage's end. */
typedef struct { double now[9], before[9], angle[3], inverse_inertia[9], driven[3]; long free; } Turn;

/* No part of a stage turns a body by more than this angle, unless there would be too many parts. */
#define LARGEST_ANGLE 0.02
enum { MOST_PARTS = 200, ITERATIONS = 6 };

INLINE void matrix_of(const double *q, double *R) {
  const double *v = q + 1;
  XYZ(i) XYZ(j) R[3 * i + j] = 2 * v[i] * v[j] + (i == j) * (q[0] * q[0] - dot3(v, v));
  XYZ(k) R[3 * ((k + 2) % 3) + (k + 1) % 3] += 2 * q[0] * v[k], R[3 * ((k + 1) % 3) + (k + 2) % 3] -= 2 * q[0] * v[k];
}

INLINE void multiply3(const double *R, const double *x, double *out) { XYZ(i) out[i] = dot3(R + 3 * i, x); }
INLINE void multiply3_back(const double *R, const double *x, double *out) {
  XYZ(i) out[i] = R[i] * x[0] + R[3 + i] * x[1] + R[6 + i] * x[2];
}

/* Follow the rotation q by a further one, about a vector whose length is the tangent of half its angle. */
INLINE void turn_on(const double *q, const double *half, double *out) {
  double next[4] = {q[0] - dot3(half, q + 1)};
  cross3(half, q + 1, next + 1);
  XYZ(c) next[1 + c] += q[1 + c] + q[0] * half[c];
  const double norm = sqrt(next[0] * next[0] + dot3(next + 1, next + 1));
  EACH(c, 4) out[c] = next[c] / norm;
}

/* The angular velocity in the body's axes, for a momentum in fixed axes. */
INLINE void body_spin(const Turn *T, const double *R, const double *momentum, double *spin) {
  double own[3];
  multiply3_back(R, momentum, own), multiply3(T->inverse_inertia, own, spin);
}

/* Turn a body freely for a time, by the midpoint rule in its own axes. That keeps both its energy and its
   momentum (Simo and Wong). */
INLINE void coast(Turn *T, const double *momentum, double dt, double *q) {
  double R[9], later[9], first[3], second[3], half[3], trial[4];
  matrix_of(q, R), body_spin(T, R, momentum, first);
  const long parts = 1 + (long)smaller(sqrt(dot3(first, first)) * dt / LARGEST_ANGLE, MOST_PARTS);
  EACH(part, parts) {
    matrix_of(q, R), body_spin(T, R, momentum, first);
    XYZ(c) second[c] = first[c];
    EACH(i, ITERATIONS) {
      if (i) matrix_of(trial, later), body_spin(T, later, momentum, second);
      XYZ(c) second[c] = (first[c] + second[c]) * (dt / parts / 4);
      multiply3(R, second, half), turn_on(q, half, trial);
    }
    EACH(c, 4) q[c] = trial[c];
    XYZ(c) T->angle[c] += 2 * half[c];
  }
}

INLINE void find_spin(const Turn *T, double *h) {
  double own[3];
  if (T->free) body_spin(T, T->now, h + MOMENTUM, own), multiply3(T->now, own, h + SPIN);
}

/* Take a body's stage up to its kick. Its momentum follows the scheme as a velocity does. */
INLINE void turn_body(Turn *T, const Stage *S, double *h) {
  double mean[3];
  matrix_of(h + QUATERNION, T->before);
  XYZ(c) T->angle[c] = 0;
  if (T->free && S->uv > 0) {
    XYZ(c) mean[c] = h[MOMENTUM + c] + S->ua / S->uv * h[MOMENT_NOW + c];
    coast(T, mean, S->uv, h + QUATERNION);
  } else if (!T->free) {
    XYZ(c) T->angle[c] = S->uv * (h[SPIN + c] + T->driven[c]) / 2, h[SPIN + c] = T->driven[c];
    const double angle = sqrt(dot3(T->angle, T->angle));
    XYZ(c) mean[c] = angle > 0 ? T->angle[c] * tan(angle / 2) / angle : 0;
    turn_on(h + QUATERNION, mean, h + QUATERNION);
  }
  XYZ(c) h[MOMENTUM + c] += S->va * h[MOMENT_NOW + c] + S->ve * h[MOMENT_EARLIER + c];
  matrix_of(h + QUATERNION, T->now), find_spin(T, h);
}

/* Finish the stage with the body's moment on the specimen, and return the work of that. */
INLINE double kick_turning(const Turn *T, const Stage *S, const double *moment, double *h) {
  double work = 0;
  XYZ(c) {
    work += (moment[c] - h[MOMENT_NOW + c]) / 2 * T->angle[c];
    h[MOMENT_NOW + c] = -moment[c], h[MOMENTUM + c] -= S->kick * moment[c];
  }
  find_spin(T, h);
  return work;
}
