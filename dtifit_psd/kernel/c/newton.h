/* Form and factor L(S) + L(X)M, the matrix of equation (4.20), for m known at run time.
 * This is most of a step at m = 10.
 *
 * L(X) is a sum of m blocks. Block j couples the coordinates of a matrix's column j, and is X/2
 * with its row j and its column j times sqrt(2). */

enum { MOST_ROWS = 5, STRIP = LANES == 8 ? 5 : 2 }; /* the tile of L(X)M that registers hold */

/* Turn block j - 1 of L(X) into block j, given X as a square. */
FUNCTION void next_jordan_block(int m, const vec *square, int j, vec *block) {
    if (j == 0) RANGE(i, m, m * m) block[i] = 0.5 * square[i];
    else RANGE(i, 0, m) block[i * m + j - 1] = block[(j - 1) * m + i] = 0.5 * square[i * m + j - 1];
    RANGE(i, 0, m) block[i * m + j] = block[j * m + i] = M_SQRT1_2 * square[j * m + i];
    block[j * m + j] = square[j * m + j];
}

typedef struct {
    int m, j, width;
    const vec *block;    /* block j of L(X) */
    const int64_t *rows; /* where in M, and in the product, each row that it couples begins */
} block_product;

/* Add the share of `height` rows of the block, from row `top`. No earlier block has written to the
 * rows from j on. */
INLINE void add_block_rows(int height, int top, block_product of, const vec *matrix, vec *out) {
    static const vec nothing[STRIP];
    for (int first = 0; first < of.width; first += STRIP, matrix += STRIP, out += STRIP) {
        vec sum[MOST_ROWS][STRIP];
        EACH(i, height) {
            const vec *so_far = top + i < of.j ? out + of.rows[top + i] : nothing;
            EACH(c, STRIP) sum[i][c] = so_far[c];
        }
        RANGE(p, 0, of.m) {
            const vec *strip = matrix + of.rows[p], *weights = of.block + p * of.m + top;
            EACH(i, height) EACH(c, STRIP) sum[i][c] += weights[i] * strip[c];
        }
        EACH(c, STRIP) if (first + c < of.width) {
            EACH(i, height) out[of.rows[top + i] + c] = sum[i][c];
        }
    }
}

/* L(X) times a matrix whose rows are `width` vectors long, given X as a square. It reads up to
 * STRIP vectors past the ends of `matrix` and `out`. */
FUNCTION void jordan_times(int m, const vec *square, int width, const vec *matrix, vec *out) {
    vec block[m * m];
    int64_t rows[m];
    RANGE(j, 0, m) {
        RANGE(i, 0, m) rows[i] = coordinate(m, i, j) * width;
        next_jordan_block(m, square, j, block);
        const block_product product = {m, j, width, block, rows};
        for (int top = 0, height; top < m; top += height) {
            int left = m - top; /* thin tiles are slow, so choose heights that leave none */
            height = left % 5 == 0 ? 5 : left % 3 == 0 ? 3 : left > 2 ? 4 : 1;
            if (height == 5) add_block_rows(5, top, product, matrix, out);
            else if (height == 4) add_block_rows(4, top, product, matrix, out);
            else if (height == 3) add_block_rows(3, top, product, matrix, out);
            else add_block_rows(1, top, product, matrix, out);
        }
    }
}

FUNCTION void packed_factor_newton(int m, const vec *operator, const vec *x, const vec *s,
                                   vec *lu) {
    const int size = size_of(m);
    vec square[m * m], block[m * m];
    int coupled[m];
    unpack(m, x, square);
    jordan_times(m, square, size, operator, lu);
    unpack(m, s, square);
    RANGE(j, 0, m) {
        RANGE(i, 0, m) coupled[i] = coordinate(m, i, j);
        next_jordan_block(m, square, j, block);
        RANGE(i, 0, m) RANGE(p, 0, m) lu[coupled[i] * size + coupled[p]] += block[i * m + p];
    }
    factor_lu(size, lu);
}

/* A problem that is alone would leave most of each vector idle, so its matrix's rows are spread
 * across the lanes instead. Each entry goes through the same operations in the same order as in
 * `packed_factor_newton`, so the factors are the same to the last bit. */

#define SPREAD_WIDTH(size) (((size) + LANES - 1) / LANES)
#define SPREAD(matrix, i, j) (matrix)[(i) * width + (unsigned)(j) / LANES][(unsigned)(j) % LANES]

INLINE int is_worth_spreading(int m) { return LANES == 8 && m >= 6; }

/* Eliminate in the spread matrix `a`, and write its factors to every lane of `lu`. */
INLINE void factor_spread(int size, int width, vec *a, vec *lu) {
    RANGE(k, 0, size) {
        const double inverse = 1 / SPREAD(a, k, k);
        lu[k * size + k] = splat(inverse);
        RANGE(i, k + 1, size) {
            lu[k * size + i] = splat(SPREAD(a, k, i));
            const vec multiplier = lu[i * size + k] = splat(SPREAD(a, i, k) * inverse);
            RANGE(v, (k + 1) / LANES, width) a[i * width + v] -= multiplier * a[k * width + v];
        }
    }
}

/* `packed_factor_newton` for one lane. `spread` has room for size * SPREAD_WIDTH(size) vectors. */
FUNCTION void factor_newton_alone(int m, int lane, const vec *operator, const vec *x, const vec *s,
                                  vec *spread, vec *lu) {
    const int size = size_of(m), width = SPREAD_WIDTH(size);
    vec square[m * m], block[m * m], *own_operator = lu;
    int coupled[m];
    RANGE(i, 0, size) own_operator[(i + 1) * width - 1] = splat(0); /* the rows' padding */
    RANGE(i, 0, size) RANGE(j, 0, i + 1) {
        SPREAD(own_operator, i, j) = SPREAD(own_operator, j, i) = operator[i * size + j][lane];
    }
    unpack(m, x, square);
    RANGE(i, 0, m * m) square[i] = splat(square[i][lane]);
    jordan_times(m, square, width, own_operator, spread);
    unpack(m, s, square);
    RANGE(j, 0, m) {
        RANGE(i, 0, m) coupled[i] = coordinate(m, i, j);
        next_jordan_block(m, square, j, block);
        RANGE(i, 0, m) RANGE(p, 0, m) {
            SPREAD(spread, coupled[i], coupled[p]) += block[i * m + p][lane];
        }
    }
    factor_spread(size, width, spread, lu);
}
