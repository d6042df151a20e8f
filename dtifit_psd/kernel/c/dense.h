/* Small dense algebra, with one system in each lane. A matrix is n*n vectors, row by row.
 * Nothing pivots, as that would make the lanes diverge: a breakdown shows as NaN in its own lane.
 *
 * The routines of this file are inlined and unrolled, for n up to about 7 known at compile time.
 * Those of factor.h and spectrum.h are compiled once, for any n. */

INLINE vec dot(int n, const vec *a, const vec *b) {
    vec sum = a[0] * b[0];
    SPAN(i, 1, n) sum += a[i] * b[i];
    return sum;
}

/* One step of A = L D L' on the lower triangle of the n-by-n matrix `a`. It leaves 1/D on the
 * diagonal, L below it and the Schur complement in the rest, and returns the pivot. */
INLINE vec eliminate(int n, vec *a, int k) {
    vec pivot = a[k * n + k], inverse = 1 / pivot;
    a[k * n + k] = inverse;
    SPAN(back, 1, n - k) {
        int i = n - back;
        vec multiplier = a[i * n + k] * inverse;
        SPAN(j, k + 1, i + 1) a[i * n + j] -= multiplier * a[j * n + k];
        a[i * n + k] = multiplier;
    }
    return pivot;
}

INLINE mask factor_symmetric(int n, vec *a) {
    mask definite = ~(mask){0};
    EACH(k, n) definite &= eliminate(n, a, k) > 0;
    return definite;
}

INLINE void forward(int n, const vec *factor, vec *x) {
    EACH(i, n) EACH(j, i) x[i] -= factor[i * n + j] * x[j];
}

INLINE void solve_symmetric(int n, const vec *factor, vec *x) {
    forward(n, factor, x);
    EACH(back, n) {
        int i = n - 1 - back;
        x[i] *= factor[i * n + i];
        SPAN(j, i + 1, n) x[i] -= factor[j * n + i] * x[j];
    }
}

/* x' A^-1 x; it overwrites x. */
INLINE vec inverse_form(int n, const vec *factor, vec *x) {
    vec sum = splat(0);
    forward(n, factor, x);
    EACH(i, n) sum += x[i] * x[i] * factor[i * n + i];
    return sum;
}

/* Row i of the LU factors, from the rows above it. Returns the pivot. */
INLINE vec factor_row(int n, vec *a, int i) {
    EACH(k, i) {
        a[i * n + k] *= a[k * n + k];
        SPAN(j, k + 1, n) a[i * n + j] -= a[i * n + k] * a[k * n + j];
    }
    vec pivot = a[i * n + i];
    a[i * n + i] = 1 / pivot;
    return pivot;
}

/* A = LU in place. It leaves L below the diagonal, U above it, and the pivots' reciprocals on it.
 * Returns the lanes whose pivots are all positive. */
INLINE mask factor_general(int n, vec *a) {
    mask positive = ~(mask){0};
    EACH(i, n) positive &= factor_row(n, a, i) > 0;
    return positive;
}

INLINE void solve_general(int n, const vec *factor, vec *x) {
    forward(n, factor, x);
    EACH(back, n) {
        int i = n - 1 - back;
        EACH(j, back) x[i] -= factor[i * n + n - 1 - j] * x[n - 1 - j];
        x[i] *= factor[i * n + i];
    }
}

#include "factor.h"
#include "spectrum.h"
