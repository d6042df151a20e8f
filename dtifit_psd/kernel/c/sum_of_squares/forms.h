/* One form that must be a sum of squares: a quartic, whose Gram matrix has order 6, or a quadratic,
 * with order 3. The twin is cones.py under models/. Matrices are n*n, row by row. */

enum { QUARTIC_TERMS = 15, QUADRATIC_TERMS = 6 };

typedef struct {
    int order, first;             /* `first` is where its coefficients start among all the forms' */
    vec gram[36], inverse[36];    /* X, and the inverse of the moment matrix Y */
    vec target[36], change[36];   /* the Newton equation's right side, and dX */
    vec moment_ratio[36];         /* dY Y^-1, by column */
} form;

/* The monomial that is the product of two of xx xy xz yy yz zz. Its corner serves for x y z. */
static const int PRODUCT_OF[6][6] = {{0, 1, 2, 3, 4, 5},    {1, 3, 4, 6, 7, 8},
                                     {2, 4, 5, 7, 8, 9},    {3, 6, 7, 10, 11, 12},
                                     {4, 7, 8, 11, 12, 13}, {5, 8, 9, 12, 13, 14}};
/* For each monomial: how many entries of a Gram matrix give it, and its mean over the sphere. */
static const double QUARTIC_ENTRIES[] = {1, 2, 2, 3, 4, 3, 2, 4, 4, 2, 1, 2, 3, 2, 1};
static const double QUADRATIC_ENTRIES[] = {1, 2, 2, 1, 2, 1};
static const double QUARTIC_SPHERE[] = {0.2, 0, 0,   1 / 15., 0,       1 / 15., 0,  0,
                                        0,   0, 0.2, 0,       1 / 15., 0,       0.2};
static const double QUADRATIC_SPHERE[] = {1 / 3., 0, 0, 1 / 3., 0, 1 / 3.};

#define EACH_TERM(a, n) EACH(a, terms_of(n))
/* Calls an inlined routine with the form's order as a constant, so that its loops unroll. */
#define BY_ORDER(routine, f, ...) \
    ((f)->order == 6 ? routine(6, f, __VA_ARGS__) : routine(3, f, __VA_ARGS__))

INLINE int terms_of(int n) { return n == 6 ? QUARTIC_TERMS : QUADRATIC_TERMS; }

/* The coefficients of the form whose Gram matrix is the symmetric `gram`. */
INLINE void expand_gram(int n, const vec *gram, vec *coefficients) {
    vec sums[QUARTIC_TERMS];
    EACH_TERM(a, n) sums[a] = splat(-0.0); /* adding to minus zero costs nothing */
    EACH(i, n) EACH(j, i + 1) sums[PRODUCT_OF[i][j]] += (i == j ? 1. : 2.) * gram[i * n + j];
    EACH_TERM(a, n) coefficients[a] = sums[a];
}

/* The matrix nearest to `gram` that has the wanted coefficients. `out` may be `gram`. */
INLINE void match_gram(int n, const vec *gram, const vec *wanted, vec *out) {
    const double *entries = n == 6 ? QUARTIC_ENTRIES : QUADRATIC_ENTRIES;
    vec missing[QUARTIC_TERMS];
    expand_gram(n, gram, missing);
    EACH_TERM(a, n) missing[a] = (wanted[a] - missing[a]) * (1 / entries[a]);
    EACH(i, n) EACH(j, i + 1) {
        out[i * n + j] = out[j * n + i] = gram[i * n + j] + missing[PRODUCT_OF[i][j]];
    }
}

/* Y^-1 = L^-T D^-1 L^-1. */
INLINE void invert_moments_of(int n, form *f, const vec *moments) {
    vec a[36];
    EACH(i, n) EACH(j, i + 1) a[i * n + j] = moments[f->first + PRODUCT_OF[i][j]];
    factor_symmetric(n, a);
    EACH(i, n) EACH(j, i) { /* L^-1 replaces L */
        SPAN(k, j + 1, i) a[i * n + j] += a[i * n + k] * a[k * n + j];
        a[i * n + j] = -a[i * n + j];
    }
    EACH(i, n) {
        vec scaled[6]; /* column i of D^-1 L^-1 */
        SPAN(k, i, n) scaled[k] = k == i ? a[k * n + k] : a[k * n + k] * a[k * n + i];
        EACH(j, i + 1) {
            vec sum = j == i ? scaled[i] : scaled[i] * a[i * n + j];
            SPAN(k, i + 1, n) sum += scaled[k] * a[k * n + j];
            f->inverse[i * n + j] = f->inverse[j * n + i] = sum;
        }
    }
}

/* Adds the matrix of dy -> the coefficients of X dY Y^-1 to the system's lower triangle. */
INLINE void add_curvature_of(int n, const form *f, int size, vec *system) {
    EACH_TERM(a, n) {
        vec sums[QUARTIC_TERMS], *row = system + (f->first + a) * size + f->first;
        EACH_TERM(b, n) if (b <= a) sums[b] = row[b];
        EACH(i, n) {
            int j = -1; /* the monomial that makes a with i, if there is one */
            EACH(other, n) if (PRODUCT_OF[i][other] == a) j = other;
            if (j < 0) continue;
            EACH(k, n) EACH(l, n) if (PRODUCT_OF[k][l] <= a) {
                sums[PRODUCT_OF[k][l]] += f->gram[i * n + k] * f->inverse[j * n + l];
            }
        }
        EACH_TERM(b, n) if (b <= a) row[b] = sums[b];
    }
}

/* out -= the symmetric part of `left` dY Y^-1. */
INLINE void subtract_product(int n, const form *f, const vec *left, vec *out) {
    vec product[36];
    RANGE(i, 0, n) EACH(j, n) product[i * n + j] = dot(n, left + i * n, f->moment_ratio + j * n);
    EACH(i, n) EACH(j, i + 1) {
        vec both = product[i * n + j] + product[j * n + i];
        out[i * n + j] = out[j * n + i] = out[i * n + j] - 0.5 * both;
    }
}

/* dX = target - X - X dY Y^-1. */
INLINE void find_change_of(int n, form *f, const vec *d_moments) {
    const vec *d = d_moments + f->first;
    RANGE(j, 0, n) EACH(i, n) {
        vec sum = d[PRODUCT_OF[i][0]] * f->inverse[j * n];
        SPAN(k, 1, n) sum += d[PRODUCT_OF[i][k]] * f->inverse[j * n + k];
        f->moment_ratio[j * n + i] = sum;
    }
    EACH(i, n) EACH(j, i + 1) f->change[i * n + j] = f->target[i * n + j] - f->gram[i * n + j];
    subtract_product(n, f, f->gram, f->change);
}

/* Mehrotra's target, mu Y^-1 - dX dY Y^-1, from the predictor's direction; and its coefficients. */
INLINE void aim_corrector_of(int n, form *f, vec mu, vec *coefficients) {
    EACH(i, n) EACH(j, i + 1) f->target[i * n + j] = mu * f->inverse[i * n + j];
    subtract_product(n, f, f->change, f->target);
    expand_gram(n, f->target, coefficients + f->first);
}

/* Whether X and Y are positive definite after a step. */
INLINE mask stays_inside_of(int n, const form *f, const vec *moments, const vec *d_moments,
                            vec step) {
    vec gram[36], matrix[36];
    EACH(i, n) EACH(j, i + 1) {
        int a = f->first + PRODUCT_OF[i][j];
        gram[i * n + j] = f->gram[i * n + j] + step * f->change[i * n + j];
        matrix[i * n + j] = moments[a] + step * d_moments[a];
    }
    mask inside = ~(mask){0};
    /* In turns, so that each division overlaps the other matrix's work. */
    EACH(k, n) inside &= (eliminate(n, gram, k) > 0) & (eliminate(n, matrix, k) > 0);
    return inside;
}

/* Whether X, adjusted to have these coefficients, shows them to be a sum of squares. */
INLINE mask proves_positive_of(int n, const form *f, const vec *coefficients) {
    vec gram[36];
    match_gram(n, f->gram, coefficients + f->first, gram);
    return factor_symmetric(n, gram);
}

INLINE void expand_of(int n, const form *f, const vec *gram, vec *coefficients) {
    expand_gram(n, gram, coefficients + f->first);
}

INLINE void match_change_of(int n, form *f, const vec *wanted) {
    match_gram(n, f->change, wanted + f->first, f->change);
}

FUNCTION void invert_moments(form *f, const vec *moments) {
    BY_ORDER(invert_moments_of, f, moments);
}
FUNCTION void add_curvature(const form *f, int size, vec *system) {
    BY_ORDER(add_curvature_of, f, size, system);
}
FUNCTION void find_change(form *f, const vec *d_moments) { BY_ORDER(find_change_of, f, d_moments); }
FUNCTION void aim_corrector(form *f, vec mu, vec *coefficients) {
    BY_ORDER(aim_corrector_of, f, mu, coefficients);
}
FUNCTION mask stays_inside(const form *f, const vec *moments, const vec *d_moments, vec step) {
    return BY_ORDER(stays_inside_of, f, moments, d_moments, step);
}
FUNCTION mask proves_positive(const form *f, const vec *coefficients) {
    return BY_ORDER(proves_positive_of, f, coefficients);
}
FUNCTION void expand_form(const form *f, const vec *gram, vec *coefficients) {
    BY_ORDER(expand_of, f, gram, coefficients);
}
FUNCTION void match_change(form *f, const vec *wanted) { BY_ORDER(match_change_of, f, wanted); }
