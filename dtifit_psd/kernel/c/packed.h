/* Symmetric m-by-m matrices in orthonormal coordinates, for m known at run time: the upper triangle
 * row by row, off-diagonals times sqrt(2). The twin of solver/symmetric.py. */

enum { MAX_ORDER = 16, MAX_SIZE = MAX_ORDER * (MAX_ORDER + 1) / 2 };

INLINE int size_of(int m) { return m * (m + 1) / 2; }

/* Where entry (i, j) is kept. */
INLINE int coordinate(int m, int i, int j) {
    int row = i < j ? i : j, column = i < j ? j : i;
    return row * (2 * m - row - 1) / 2 + column;
}

FUNCTION void unpack(int m, const vec *x, vec *square) {
    RANGE(i, 0, m) {
        square[i * m + i] = *x++;
        RANGE(j, i + 1, m) square[i * m + j] = square[j * m + i] = *x++ * M_SQRT1_2;
    }
}

FUNCTION void pack(int m, const vec *square, vec *x) {
    RANGE(i, 0, m) {
        *x++ = square[i * m + i];
        RANGE(j, i + 1, m) *x++ = square[i * m + j] * M_SQRT2;
    }
}

FUNCTION void packed_jordan(int m, const vec *x, const vec *y, vec *out) {
    vec left[m * m], right[m * m], product[m * m];
    unpack(m, x, left);
    unpack(m, y, right);
    symmetric_product(m, left, right, product);
    pack(m, product, out);
}

FUNCTION mask packed_is_definite(int m, const vec *x) {
    vec square[m * m];
    unpack(m, x, square);
    return factor_ldl(m, square);
}

FUNCTION void packed_whitening(int m, const vec *x, vec *w) {
    unpack(m, x, w);
    whitening_matrix(m, w, w);
}

FUNCTION void packed_inverse(int m, const vec *x, vec *out) {
    vec w[m * m], inverse[m * m];
    packed_whitening(m, x, w);
    inverse_from_whitening(m, w, inverse);
    pack(m, inverse, out);
}

FUNCTION vec packed_least_eigenvalue(int m, const vec *w, const vec *y) {
    vec square[m * m];
    unpack(m, y, square);
    return least_relative_eigenvalue(m, w, square);
}

/* The lower triangle of M plus the Hessian of -ln det at W^-1, which is Y -> WYW. */
FUNCTION void packed_barrier_hessian(int m, const vec *matrix, const vec *w, vec *out) {
    vec square[m * m];
    unpack(m, w, square);
    RANGE(i, 0, m) RANGE(j, i, m) {
        const vec *row_i = square + i * m, *row_j = square + j * m;
        int at = coordinate(m, i, j) * size_of(m);
        double scale = i == j ? M_SQRT1_2 : 1;
        RANGE(p, 0, i + 1) {
            vec ip = scale * row_i[p], jp = scale * row_j[p];
            out[at] = matrix[at] + M_SQRT2 * ip * row_j[p], at++;
            RANGE(q, p + 1, m) out[at] = matrix[at] + ip * row_j[q] + jp * row_i[q], at++;
        }
    }
}

/* x' A^-1 x after `factor_ldl`, for an x that is zero before `first`. It overwrites x. */
FUNCTION vec packed_inverse_form(int size, const vec *factor, int first, vec *x) {
    vec sum = splat(0);
    RANGE(i, first, size) {
        x[i] -= inner_product(i - first, factor + i * size + first, x + first);
        sum += x[i] * x[i] * factor[i * size + i];
    }
    return sum;
}
