/* Symmetric 3x3 matrices in orthonormal coordinates: xx xy xz yy yz zz, off-diagonals times
 * sqrt(2). The twin of solver/symmetric.py. */

static const int ON_DIAGONAL[6] = {1, 0, 0, 1, 0, 1};

INLINE vec trace(const vec *x) { return x[0] + x[3] + x[5]; }

INLINE void add_identity(vec *x, vec amount) { EACH(i, 6) if (ON_DIAGONAL[i]) x[i] += amount; }

/* The last coordinate comes first, as that is the order in which a solve yields them. */
INLINE void apply(const vec *matrix, const vec *x, vec *out) {
    EACH(i, 6) out[i] = matrix[6 * i + 5] * x[5];
    SPAN(back, 1, 6) EACH(i, 6) out[i] += matrix[6 * i + 5 - back] * x[5 - back];
}

/* Unlike +0, adding it changes no number, so the compiler drops the addition. */
#define NOTHING (-splat(0))

/* Coordinate i of XY + YX, added to `sum`. */
INLINE vec add_anticommutator(int i, const vec *x, const vec *y, vec sum) {
    const vec xy = M_SQRT1_2 * x[1], xz = M_SQRT1_2 * x[2], yz = M_SQRT1_2 * x[4];
    switch (i) {
    case 0: return sum + (x[0] + x[0]) * y[0] + x[1] * y[1] + x[2] * y[2];
    case 1: return sum + (x[0] + x[3]) * y[1] + x[1] * (y[0] + y[3]) + yz * y[2] + xz * y[4];
    case 2: return sum + (x[0] + x[5]) * y[2] + x[2] * (y[0] + y[5]) + yz * y[1] + xy * y[4];
    case 3: return sum + (x[3] + x[3]) * y[3] + x[1] * y[1] + x[4] * y[4];
    case 4: return sum + (x[3] + x[5]) * y[4] + x[4] * (y[3] + y[5]) + xz * y[1] + xy * y[2];
    default: return sum + (x[5] + x[5]) * y[5] + x[2] * y[2] + x[4] * y[4];
    }
}

/* (XY + YX)/2. */
INLINE void jordan(const vec *x, const vec *y, vec *out) {
    EACH(i, 6) out[i] = 0.5 * add_anticommutator(i, x, y, NOTHING);
}

/* Elimination without division. A cofactor determinant would drown in rounding near rank one. */
INLINE mask is_definite(const vec *x) {
    vec twice = x[0] + x[0], yy = twice * x[3] - x[1] * x[1], zz = twice * x[5] - x[2] * x[2];
    vec yz = M_SQRT2 * x[0] * x[4] - x[1] * x[2];
    return (x[0] > 0) & (yy > 0) & (yy * zz > yz * yz);
}

/* The lower triangular W with W X W' = I, row by row. */
INLINE void whitening(const vec *x, vec *w) {
    w[0] = reciprocal_root(x[0]);
    vec a = x[1] * M_SQRT1_2 * w[0], b = x[2] * M_SQRT1_2 * w[0];
    w[2] = reciprocal_root(x[3] - a * a);
    vec c = (x[4] * M_SQRT1_2 - a * b) * w[2];
    w[5] = reciprocal_root(x[5] - b * b - c * c);
    w[1] = -a * w[0] * w[2];
    w[4] = -c * w[2] * w[5];
    w[3] = -(b * w[0] + c * w[1]) * w[5];
}

INLINE void invert(const vec *x, vec *out) {
    vec w[6];
    whitening(x, w);
    out[0] = w[0] * w[0] + w[1] * w[1] + w[3] * w[3];
    out[1] = (w[1] * w[2] + w[3] * w[4]) * M_SQRT2;
    out[2] = w[3] * w[5] * M_SQRT2;
    out[3] = w[2] * w[2] + w[4] * w[4];
    out[4] = w[4] * w[5] * M_SQRT2;
    out[5] = w[5] * w[5];
}

/* The lower triangle of M plus the Hessian of -ln det at W^-1, which is Y -> WYW. */
INLINE void add_barrier_hessian(const vec *matrix, const vec *w, vec *out) {
    static const int ROW[6] = {0, 0, 0, 1, 1, 2}, COLUMN[6] = {0, 1, 2, 1, 2, 2};
    const vec xy = w[1] * M_SQRT1_2, xz = w[2] * M_SQRT1_2, yz = w[4] * M_SQRT1_2;
    const vec full[3][3] = {{w[0], xy, xz}, {xy, w[3], yz}, {xz, yz, w[5]}};
    EACH(a, 6) EACH(b, a + 1) {
        const int i = ROW[a], j = COLUMN[a], p = ROW[b], q = COLUMN[b];
        vec sum = matrix[6 * a + b], product = full[i][p] * full[j][q];
        if (ON_DIAGONAL[a] && ON_DIAGONAL[b]) sum += product;
        else if (ON_DIAGONAL[a] || ON_DIAGONAL[b]) sum += M_SQRT2 * product;
        else sum = sum + product + full[i][q] * full[j][p];
        out[6 * a + b] = sum;
    }
}

/* The LU factors of 2(L(S) + L(X)M), which takes fewer products than its half. Forming each row
 * as it is needed hides the divisions' delay. M is symmetric, so its rows serve as its columns. */
INLINE void factor_newton_matrix(const vec *matrix, const vec *x, const vec *s, vec *lu) {
    const vec o = NOTHING, xy = M_SQRT1_2 * s[1], xz = M_SQRT1_2 * s[2], yz = M_SQRT1_2 * s[4];
    const vec from_s[6][6] = { /* 2L(S) */
        {s[0] + s[0], s[1],        s[2],        o,           o,           o},
        {s[1],        s[0] + s[3], yz,          s[1],        xz,          o},
        {s[2],        yz,          s[0] + s[5], o,           xy,          s[2]},
        {o,           s[1],        o,           s[3] + s[3], s[4],        o},
        {o,           xz,          xy,          s[4],        s[3] + s[5], s[4]},
        {o,           o,           s[2],        o,           s[4],        s[5] + s[5]}};
    EACH(i, 6) {
        EACH(j, 6) lu[6 * i + j] = add_anticommutator(i, x, matrix + 6 * j, from_s[i][j]);
        factor_row(6, lu, i);
    }
}

/* The least eigenvalue of W Y W', to about 1e-6 of its spread: enough for a step length. */
INLINE vec least_whitened_eigenvalue(const vec *w, const vec *y) {
    vec y01 = y[1] * M_SQRT1_2, y02 = y[2] * M_SQRT1_2, y12 = y[4] * M_SQRT1_2;
    vec r0 = w[3] * y[0] + w[4] * y01 + w[5] * y02, r1 = w[3] * y01 + w[4] * y[3] + w[5] * y12;
    vec r2 = w[3] * y02 + w[4] * y12 + w[5] * y[5];
    vec q0 = w[1] * y[0] + w[2] * y01, q1 = w[1] * y01 + w[2] * y[3];
    vec xx = w[0] * w[0] * y[0], yy = q0 * w[1] + q1 * w[2], zz = r0 * w[3] + r1 * w[4] + r2 * w[5];
    vec xy = q0 * w[0], xz = r0 * w[0], yz = r0 * w[1] + r1 * w[2];

    vec mean = (xx + yy + zz) * (1. / 3);
    xx -= mean, yy -= mean, zz -= mean;
    vec square = (xx * xx + yy * yy + zz * zz) * (1. / 6)
               + (xy * xy + xz * xz + yz * yz) * (1. / 3);
    vec per_spread = reciprocal_root(square + 0x1p-600), spread = square * per_spread;
    vec determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz)
                    + xz * (xy * yz - yy * xz);
    /* Viete's root needs cos(2/3 acos t), which is smooth on [0, 1]: a Chebyshev fit. */
    vec per_cube = per_spread * per_spread * per_spread;
    vec t = root(larger(0.5 - 0.25 * determinant * per_cube, splat(0)));
    static const double terms[] = {-0.0021434888, 0.0106232446, -0.0265385404, 0.0515481509,
                                   -0.1108231242, 0.5773334723, 0.5000001627};
    vec cosine = splat(terms[0]);
    SPAN(i, 1, 7) cosine = cosine * t + terms[i];
    return mean - 2 * spread * cosine;
}
