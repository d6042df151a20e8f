/* Symmetric m-by-m matrices in orthonormal coordinates, for m known at run time: the upper triangle
 * row by row, off-diagonals times sqrt(2). The twin of solver/symmetric.py. */

enum { MAX_ORDER = 16, MAX_SIZE = MAX_ORDER * (MAX_ORDER + 1) / 2 };
enum { MOST_ROWS = 5, STRIP = LANES == 8 ? 5 : 2 }; /* of the Newton matrix, summed at a time */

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

/* L(X) is a sum of m blocks. Block j couples the coordinates of a matrix's column j, and is X/2
 * with its row j and its column j times sqrt(2). This turns block j - 1 into block j. */
FUNCTION void next_jordan_block(int m, const vec *square, int j, vec *block) {
    if (j == 0) RANGE(i, m, m * m) block[i] = 0.5 * square[i];
    else RANGE(i, 0, m) block[i * m + j - 1] = block[(j - 1) * m + i] = 0.5 * square[i * m + j - 1];
    RANGE(i, 0, m) block[i * m + j] = block[j * m + i] = M_SQRT1_2 * square[j * m + i];
    block[j * m + j] = square[j * m + j];
}

/* Add `height` rows of block j's share of L(X)M, from row `top` of the block. `rows` says where in
 * an operator each of the block's rows begins. No block has yet written those from j on. */
INLINE void add_block_rows(int height, int top, int m, int j, const vec *block, const int64_t *rows,
                           const vec *matrix, vec *out) {
    const int size = size_of(m);
    for (int first = 0; first < size; first += STRIP, matrix += STRIP, out += STRIP) {
        vec sum[MOST_ROWS][STRIP];
        EACH(i, height) {
            static const vec nothing[STRIP];
            const vec *so_far = top + i < j ? out + rows[top + i] : nothing;
            EACH(c, STRIP) sum[i][c] = so_far[c];
        }
        RANGE(p, 0, m) {
            const vec *strip = matrix + rows[p], *weights = block + p * m + top;
            EACH(i, height) EACH(c, STRIP) sum[i][c] += weights[i] * strip[c];
        }
        EACH(c, STRIP) {
            if (first + c < size) EACH(i, height) out[rows[top + i] + c] = sum[i][c];
        }
    }
}

/* L(S) + L(X)M. It reads up to STRIP vectors past the ends of `matrix` and `out`. */
FUNCTION void packed_newton_matrix(int m, const vec *matrix, const vec *x, const vec *s, vec *out) {
    vec square[m * m], block[m * m];
    int64_t rows[m];
    unpack(m, x, square);
    RANGE(j, 0, m) {
        RANGE(i, 0, m) rows[i] = coordinate(m, i, j) * size_of(m);
        next_jordan_block(m, square, j, block);
        for (int top = 0; top < m;) { /* the tallest tiles that leave no thin one, if they can */
            int left = m - top, height = left % 5 == 0 ? 5 : left % 3 == 0 ? 3 : left > 2 ? 4 : 1;
            if (height == 5) add_block_rows(5, top, m, j, block, rows, matrix, out);
            else if (height == 4) add_block_rows(4, top, m, j, block, rows, matrix, out);
            else if (height == 3) add_block_rows(3, top, m, j, block, rows, matrix, out);
            else add_block_rows(1, top, m, j, block, rows, matrix, out);
            top += height;
        }
    }
    unpack(m, s, square);
    RANGE(j, 0, m) {
        RANGE(i, 0, m) rows[i] = coordinate(m, i, j);
        next_jordan_block(m, square, j, block);
        RANGE(i, 0, m) RANGE(p, 0, m) out[rows[i] * size_of(m) + rows[p]] += block[i * m + p];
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
