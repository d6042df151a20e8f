/* The solver's algebra for any m. Each operation picks the unrolled formulas of symmetric.h at
 * m = 3 and the loops of packed.h otherwise, and the compiler keeps only one of the two. */

#define EACH_COORDINATE(i, m) for (int i = 0; i < size_of(m); i++)

INLINE vec cone_dot(int m, const vec *x, const vec *y) {
    return m == 3 ? dot(3, x, y) + dot(3, x + 3, y + 3) : inner_product(size_of(m), x, y);
}

INLINE vec cone_trace(int m, const vec *x) {
    vec sum = x[0];
    for (int i = 1; i < m; i++) sum += x[coordinate(m, i, i)];
    return sum;
}

INLINE void cone_add_identity(int m, vec *x, vec amount) {
    for (int i = 0; i < m; i++) x[coordinate(m, i, i)] += amount;
}

INLINE void cone_apply(int m, const vec *operator, const vec *x, vec *out) {
    if (m == 3) apply(operator, x, out);
    else matrix_times_vector(size_of(m), size_of(m), operator, x, out);
}

INLINE void cone_jordan(int m, const vec *x, const vec *y, vec *out) {
    if (m == 3) jordan(x, y, out);
    else packed_jordan(m, x, y, out);
}

INLINE mask cone_contains(int m, const vec *x) {
    return m == 3 ? is_definite(x) : packed_is_definite(m, x);
}

INLINE void cone_invert(int m, const vec *x, vec *out) {
    if (m == 3) invert(x, out);
    else packed_inverse(m, x, out);
}

/* `w` has room for m*m vectors. */
INLINE void cone_whitening(int m, const vec *x, vec *w) {
    if (m == 3) whitening(x, w);
    else packed_whitening(m, x, w);
}

INLINE vec cone_least_eigenvalue(int m, const vec *w, const vec *y) {
    return m == 3 ? least_whitened_eigenvalue(w, y) : packed_least_eigenvalue(m, w, y);
}

/* Factor a copy of the operator. Returns the lanes where it is positive definite. */
INLINE mask factor_operator(int m, const vec *operator, vec *factor) {
    const int size = size_of(m);
    if (m == 3) EACH(i, 6) EACH(j, i + 1) factor[6 * i + j] = operator[6 * i + j];
    else RANGE(i, 0, size) RANGE(j, 0, i + 1) factor[i * size + j] = operator[i * size + j];
    return m == 3 ? factor_symmetric(6, factor) : factor_ldl(size, factor);
}

INLINE void solve_operator(int m, const vec *factor, vec *x) {
    if (m == 3) solve_symmetric(6, factor, x);
    else solve_factored(size_of(m), factor, x);
}

/* <X, M^-1 X>; it overwrites x. */
INLINE vec operator_inverse_form(int m, const vec *factor, vec *x) {
    return m == 3 ? inverse_form(6, factor, x) : packed_inverse_form(size_of(m), factor, 0, x);
}

INLINE vec operator_inverse_trace(int m, const vec *factor) {
    vec sum = splat(0), axis[MAX_SIZE];
    if (m == 3) EACH(i, 6) {
        EACH(j, 6) axis[j] = splat(i == j);
        sum += inverse_form(6, factor, axis);
    } else RANGE(i, 0, size_of(m)) {
        RANGE(j, i, size_of(m)) axis[j] = splat(i == j);
        sum += packed_inverse_form(size_of(m), factor, i, axis);
    }
    return sum;
}

/* Factor M plus the Hessian of -ln det at W^-1, for `solve_operator`. */
INLINE void factor_centring(int m, const vec *operator, const vec *w, vec *factor) {
    if (m == 3) add_barrier_hessian(operator, w, factor), factor_symmetric(6, factor);
    else packed_barrier_hessian(m, operator, w, factor), factor_ldl(size_of(m), factor);
}

/* Factor L(S) + L(X)M in the lanes whose bits are set in `wanted`. */
INLINE void factor_newton(int m, unsigned wanted, const vec *operator, const vec *x, const vec *s,
                          vec *spread, vec *lu) {
    if (m == 3) factor_newton_matrix(operator, x, s, lu);
    else if (is_worth_spreading(m) && __builtin_popcount(wanted) == 1) {
        factor_newton_alone(m, first_lane(wanted), operator, x, s, spread, lu);
    } else packed_factor_newton(m, operator, x, s, lu);
}

INLINE void solve_newton(int m, const vec *lu, vec *x) {
    if (m == 3) {
        EACH(i, 6) x[i] += x[i]; /* as the factors are of twice the matrix */
        solve_general(6, lu, x);
    } else solve_factored(size_of(m), lu, x);
}
