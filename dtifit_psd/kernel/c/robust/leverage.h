/* One weighted fit in each lane, with every sample's prediction and leverage. */

/* The lower triangle of A^-1 from that of A = L D L', in place. */
INLINE void invert_factored(int p, vec *a) {
    for (int i = 1; i < p; i++) for (int j = 0; j < i; j++) { /* L^-1 */
        vec sum = a[i * p + j];
        for (int k = j + 1; k < i; k++) sum += a[i * p + k] * a[k * p + j];
        a[i * p + j] = -sum;
    }
    for (int i = 0; i < p; i++) { /* L^-T D^-1 L^-1 */
        for (int j = 0; j < i; j++) a[i * p + j] *= a[i * p + i];
        for (int k = i + 1; k < p; k++) {
            vec scaled = a[k * p + i] * a[k * p + k];
            for (int j = 0; j <= i; j++) a[i * p + j] += scaled * a[k * p + j];
        }
    }
}

/* out[n] = the sum over j of table[n][j] * factors[j]: the transpose of `accumulate`. */
INLINE void expand(int group, int width, int samples, const double *table, const vec *factors,
                   vec *restrict out) {
    for (int first = 0; first < width; first += group) {
        vec held[PAIR_GROUP];
        EACH(j, group) held[j] = first + j < width ? factors[first + j] : splat(0);
        RANGE(n, 0, samples) {
            vec even = first ? out[n] : splat(0), odd = splat(0); /* two short chains of sums */
            EACH(j, group) *(j % 2 ? &odd : &even) += held[j] * table[j];
            out[n] = even + odd, table += group;
        }
    }
}

/* `unrolled` says that p is a small constant. */
INLINE void predict_with_leverage(int p, int unrolled, int samples, double ridge, workspace *w) {
    vec sums[MAX_PAIRS + PAIR_GROUP], normal[MAX_COLUMNS * MAX_COLUMNS];
    vec solution[MAX_COLUMNS + COLUMN_GROUP];
    accumulate(PAIR_GROUP, w->distinct, samples, w->weights, NULL, w->products, sums);
    accumulate(COLUMN_GROUP, p, samples, w->response, NULL, w->columns, solution);
    for (int i = 0; i < p; i++) {
        for (int j = 0; j <= i; j++) {
            normal[i * p + j] = sums[w->source[pair(i, j)]] * w->factor[pair(i, j)];
        }
        normal[i * p + i] *= 1 + ridge;
    }
    if (unrolled) factor_symmetric(p, normal), solve_symmetric(p, normal, solution);
    else factor_ldl(p, normal), solve_factored(p, normal, solution);
    invert_factored(p, normal);

    vec *form = sums; /* a' (A'WA)^-1 a, in terms of the sample's tabulated products */
    RANGE(k, 0, w->distinct) form[k] = splat(0);
    for (int i = 0; i < p; i++) for (int j = 0; j <= i; j++) {
        form[w->source[pair(i, j)]] += normal[i * p + j] * (w->factor[pair(i, j)] * (1 + (i != j)));
    }
    expand(COLUMN_GROUP, p, samples, w->columns, solution, w->response);
    expand(PAIR_GROUP, w->distinct, samples, w->products, form, w->weights);
}

/* Takes the weights in w->weights, and the response times them in w->response. Replaces the first
 * by each sample's a' (A'WA)^-1 a, and the second by its prediction. */
FUNCTION void fit_with_leverage(int columns, int samples, double ridge, workspace *w) {
    if (columns == 7) predict_with_leverage(7, 1, samples, ridge, w);
    else if (columns <= MAX_COLUMNS) predict_with_leverage(columns, 0, samples, ridge, w);
}
