/* Eigensystems of symmetric 3x3 matrices by Jacobi rotations, which unlike the closed form stay
 * accurate and orthogonal at repeated eigenvalues. The twin is numpy.linalg.eigh. */

enum { SWEEP_LIMIT = 12 };
/* A rotation is a long chain of dependent steps, so several groups of lanes take turns. */
enum { INTERLEAVED = 3 };

typedef struct {
    vec diagonal[3], off[3]; /* `off[k]` is the entry that does not touch axis k */
    vec axes[3][3], peak;
    mask live;
} jacobi;

/* Zero the entry between axes p and q. */
INLINE void rotate(int p, int q, jacobi *j) {
    const int r = 3 - p - q;
    const vec entry = choose(j->live, j->off[r], splat(0));
    const vec half = (j->diagonal[q] - j->diagonal[p]) * 0.5;
    /* From twice the angle, whose tangent is entry / half. */
    const vec adjacent = magnitude(half) + 0x1p-400;
    const vec per_diameter = 0.5 * reciprocal_root(adjacent * adjacent + entry * entry);
    const vec squared_cosine = 0.5 + adjacent * per_diameter;
    const vec secant = reciprocal_root(squared_cosine);
    const vec cosine = choose(j->live, squared_cosine * secant, splat(1));
    const vec sine = choose(half < 0, -entry, entry) * per_diameter * secant;
    const vec tangent = sine * secant;
    j->diagonal[p] -= tangent * entry;
    j->diagonal[q] += tangent * entry;
    const vec with_p = j->off[q], with_q = j->off[p];
    j->off[r] = splat(0);
    j->off[q] = cosine * with_p - sine * with_q;
    j->off[p] = sine * with_p + cosine * with_q;
    EACH(i, 3) {
        vec a = j->axes[p][i], b = j->axes[q][i];
        j->axes[p][i] = cosine * a - sine * b;
        j->axes[q][i] = sine * a + cosine * b;
    }
}

INLINE void swap_where(mask where, vec *a, vec *b) {
    vec first = *a;
    *a = choose(where, *b, first);
    *b = choose(where, first, *b);
}

INLINE void order(int p, int q, vec *diagonal, vec axes[3][3]) {
    mask ascending = diagonal[p] < diagonal[q];
    swap_where(ascending, diagonal + p, diagonal + q);
    EACH(i, 3) swap_where(ascending, &axes[p][i], &axes[q][i]);
}

INLINE void start_jacobi(const double *tensors, int64_t count, int used, jacobi *j) {
    vec x[6], peak = splat(0x1p-1000);
    EACH(i, 6) x[i] = load(tensors + i * count, used);
    EACH(i, 6) peak = larger(magnitude(x[i]), peak);
    const vec per_peak = 1 / peak;
    EACH(i, 6) x[i] *= ON_DIAGONAL[i] ? per_peak : per_peak * M_SQRT1_2;
    *j = (jacobi){.diagonal = {x[0], x[3], x[5]}, .off = {x[4], x[2], x[1]}, .peak = peak};
    EACH(i, 3) j->axes[i][i] = splat(1);
}

INLINE void finish_jacobi(jacobi *j, int64_t count, int used, double *values, double *vectors) {
    order(0, 1, j->diagonal, j->axes);
    order(1, 2, j->diagonal, j->axes);
    order(0, 1, j->diagonal, j->axes);
    EACH(i, 3) {
        /* The sign is arbitrary: fix it, so that every instruction set gives the same. */
        const vec *axis = j->axes[i];
        vec sign = choose(axis[0] + axis[1] + axis[2] < 0, splat(-1), splat(1));
        store(values + i * count, used, j->diagonal[i] * j->peak);
        EACH(k, 3) store(vectors + (3 * i + k) * count, used, sign * axis[k]);
    }
}

/* tensors (6, count) in orthonormal coordinates; values (3, count), descending;
 * vectors (3, 3, count), by eigenvalue and then by component. */
TARGET void EXPORTED(eigensystem)(int64_t count, const double *tensors, double *values,
                                  double *vectors) {
    for (int64_t first = 0; first < count; first += INTERLEAVED * LANES) {
        jacobi groups[INTERLEAVED];
        RANGE(g, 0, INTERLEAVED) {
            const int64_t at = first + g * LANES < count ? first + g * LANES : first;
            start_jacobi(tensors + at, count, lanes_left(at, count), groups + g);
        }
        for (int sweep = 0; sweep < SWEEP_LIMIT; sweep++) {
            mask live = {0};
            EACH(g, INTERLEAVED) {
                live |= groups[g].live = dot(3, groups[g].off, groups[g].off) > 1e-32;
            }
            if (!any(live)) break;
            EACH(g, INTERLEAVED) rotate(0, 1, groups + g);
            EACH(g, INTERLEAVED) rotate(0, 2, groups + g);
            EACH(g, INTERLEAVED) rotate(1, 2, groups + g);
        }
        RANGE(g, 0, INTERLEAVED) {
            const int64_t at = first + g * LANES;
            if (at >= count) break;
            finish_jacobi(groups + g, count, lanes_left(at, count), values + at, vectors + at);
        }
    }
}

/* Whether each tensor, less its shift times I, is positive definite: the twin of `is_definite` in
 * fitting/tensors.py. `shifts` may be NULL. */
TARGET void EXPORTED(is_definite)(int64_t count, const double *tensors, const double *shifts,
                                  uint8_t *definite) {
    for (int64_t first = 0; first < count; first += LANES) {
        const int used = lanes_left(first, count);
        const vec shift = shifts ? load(shifts + first, used) : splat(0);
        vec x[6];
        EACH(i, 6) x[i] = load(tensors + i * count + first, used);
        add_identity(x, -shift);
        const unsigned found = lane_bits(is_definite(x));
        RANGE(lane, 0, used) definite[first + lane] = found >> lane & 1;
    }
}
