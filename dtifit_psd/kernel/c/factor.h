/* Products, factors and solves for sizes known at run time. See dense.h for the conventions. */

/* The side of a block of sums that fits in the registers. */
enum { TILE = LANES == 8 ? 4 : 3 };

/* Two sums, so that each addition need not wait for the one before. */
INLINE vec inner_product(int n, const vec *a, const vec *b) {
    vec even = splat(0), odd = splat(0);
    RANGE(i, 0, n / 2) even += a[2 * i] * b[2 * i], odd += a[2 * i + 1] * b[2 * i + 1];
    if (n % 2) even += a[n - 1] * b[n - 1];
    return even + odd;
}

/* out = A x, for A of `rows` by `columns`. */
FUNCTION void matrix_times_vector(int rows, int columns, const vec *a, const vec *x, vec *out) {
    RANGE(i, 0, rows) out[i] = inner_product(columns, a + i * columns, x);
}

/* out = (A B' + B A')/2: the Jordan product, where both are symmetric. `out` is neither. */
FUNCTION void symmetric_product(int n, const vec *a, const vec *b, vec *out) {
    RANGE(i, 0, n) RANGE(j, 0, i + 1) {
        vec one = splat(0), other = splat(0);
        RANGE(p, 0, n) one += a[i * n + p] * b[j * n + p], other += b[i * n + p] * a[j * n + p];
        out[i * n + j] = out[j * n + i] = (one + other) * 0.5;
    }
}

/* Row k of U and column k of L, from those before them. Returns the pivot. */
INLINE vec factor_border(int n, vec *a, int k, int symmetric) {
    RANGE(i, k, n) RANGE(p, 0, k) a[i * n + k] -= a[i * n + p] * a[p * n + k];
    vec pivot = a[k * n + k], inverse = a[k * n + k] = 1 / pivot;
    RANGE(i, k + 1, n) {
        if (symmetric) a[k * n + i] = a[i * n + k];
        else RANGE(p, 0, k) a[k * n + i] -= a[k * n + p] * a[p * n + i];
        a[i * n + k] *= inverse;
    }
    return pivot;
}

/* The tile at (row, column), less the share of the first `done` pivots. */
INLINE void reduce_tile(int n, const vec *a, int row, int column, int done, vec *tile) {
    const vec *left = a + row * n, *above = a + column;
    EACH(i, TILE) EACH(j, TILE) tile[i * TILE + j] = left[i * n + column + j];
    RANGE(p, 0, done) {
        EACH(i, TILE) EACH(j, TILE) tile[i * TILE + j] -= left[i * n + p] * above[p * n + j];
    }
}

INLINE void store_tile(int n, vec *corner, const vec *tile) {
    EACH(i, TILE) EACH(j, TILE) corner[i * n + j] = tile[i * TILE + j];
}

/* Crout's order, a tile at a time, so that each entry is written once. The rows that do not fill
 * a tile come first, where they cost least. */
FUNCTION mask factor_in_tiles(int n, vec *a, int symmetric) {
    mask positive = ~(mask){0};
    RANGE(k, 0, n % TILE) positive &= factor_border(n, a, k, symmetric) > 0;
    for (int k = n % TILE; k < n; k += TILE) {
        vec tile[TILE * TILE], *pivots = a + k * n + k;
        if (symmetric) EACH(i, TILE) EACH(j, i) pivots[j * n + i] = pivots[i * n + j];
        reduce_tile(n, a, k, k, k, tile);
        positive &= factor_general(TILE, tile);
        store_tile(n, pivots, tile);
        for (int row = k + TILE; row < n; row += TILE) {
            reduce_tile(n, a, row, k, k, tile);
            EACH(j, TILE) EACH(i, TILE) {
                EACH(p, j) tile[i * TILE + j] -= tile[i * TILE + p] * pivots[p * n + j];
                if (symmetric) pivots[j * n + row - k + i] = tile[i * TILE + j];
                tile[i * TILE + j] *= pivots[j * n + j];
            }
            store_tile(n, a + row * n + k, tile);
        }
        for (int column = k + TILE; column < n && !symmetric; column += TILE) {
            reduce_tile(n, a, k, column, k, tile);
            EACH(i, TILE) EACH(p, i) EACH(j, TILE) {
                tile[i * TILE + j] -= pivots[i * n + p] * tile[p * TILE + j];
            }
            store_tile(n, a + k * n + column, tile);
        }
    }
    return positive;
}

/* A = LU in place, laid out as by `factor_general`. */
INLINE void factor_lu(int n, vec *a) { factor_in_tiles(n, a, 0); }

/* A = L D L' in place, as the LU factors with U = D L'. It reads the lower triangle and writes
 * both. Returns the lanes where A is positive definite. */
INLINE mask factor_ldl(int n, vec *a) { return factor_in_tiles(n, a, 1); }

/* x = A^-1 x, after `factor_lu` or `factor_ldl`. */
FUNCTION void solve_factored(int n, const vec *factor, vec *x) {
    RANGE(i, 1, n) x[i] -= inner_product(i, factor + i * n, x);
    RANGE(back, 0, n) {
        int i = n - 1 - back;
        const vec *row = factor + i * n;
        /* The newest unknown comes last, so that the rest of the sum need not wait for it. */
        if (back) x[i] -= inner_product(back - 1, row + i + 2, x + i + 2) + row[i + 1] * x[i + 1];
        x[i] *= row[i];
    }
}
