/* One weighted fit in each lane, with every sample's prediction and leverage. */

/* The lower triangle of A^-1 from that of A = L D L', in place. LOOP is SPAN or RANGE. */
#define INVERT_FACTORED(LOOP, p, a)                                    \
    LOOP(i, 1, p) LOOP(j, 0, i) { /* L^-1 */                           \
        vec sum = a[i * p + j];                                        \
        LOOP(k, j + 1, i) sum += a[i * p + k] * a[k * p + j];          \
        a[i * p + j] = -sum;                                           \
    }                                                                  \
    LOOP(i, 0, p) { /* L^-T D^-1 L^-1 */                               \
        LOOP(j, 0, i) a[i * p + j] *= a[i * p + i];                    \
        LOOP(k, i + 1, p) {                                            \
            vec scaled = a[k * p + i] * a[k * p + k];                  \
            LOOP(j, 0, i + 1) a[i * p + j] += scaled * a[k * p + j];   \
        }                                                              \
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

/* Solves the tensor model's normal equations, and inverts their matrix, all in registers. */
FUNCTION void invert_tensor_model(const workspace *w, const vec *sums, double ridge,
                                  vec *restrict solution, vec *restrict inverse) {
    enum { P = TENSOR_MODEL };
    vec normal[P * P], x[P];
    EACH(i, P) EACH(j, i + 1) normal[i * P + j] = normal_entry(w, sums, i, j);
    EACH(i, P) normal[i * P + i] *= 1 + ridge, x[i] = solution[i];
    factor_symmetric(P, normal);
    solve_symmetric(P, normal, x);
    INVERT_FACTORED(SPAN, P, normal)
    EACH(i, P) solution[i] = x[i];
    EACH(i, P) EACH(j, i + 1) inverse[i * P + j] = normal[i * P + j];
}

FUNCTION void invert_any_model(int p, const workspace *w, const vec *sums, double ridge,
                               vec *solution, vec *inverse) {
    assemble_normal(p, w, sums, inverse);
    RANGE(i, 0, p) inverse[i * p + i] *= 1 + ridge;
    factor_ldl(p, inverse);
    solve_factored(p, inverse, solution);
    INVERT_FACTORED(RANGE, p, inverse)
}

INLINE void predict_with_leverage(int p, int samples, double ridge, workspace *w) {
    vec sums[MAX_PAIRS + PAIR_GROUP], inverse[MAX_COLUMNS * MAX_COLUMNS];
    vec solution[MAX_COLUMNS + COLUMN_GROUP];
    accumulate(PAIR_GROUP, w->distinct, samples, w->weights, NULL, w->products, sums);
    accumulate(COLUMN_GROUP, p, samples, w->response, NULL, w->columns, solution);
    if (p == TENSOR_MODEL) invert_tensor_model(w, sums, ridge, solution, inverse);
    else invert_any_model(p, w, sums, ridge, solution, inverse);

    vec *form = sums; /* a' (A'WA)^-1 a, in terms of the sample's tabulated products */
    int formed = 0;   /* the products are numbered as they are met */
    for (int i = 0; i < p; i++) for (int j = 0; j <= i; j++) {
        const int k = w->source[pair(i, j)];
        const vec term = inverse[i * p + j] * (w->factor[pair(i, j)] * (1 + (i != j)));
        if (k == formed) form[formed++] = term;
        else form[k] += term;
    }
    expand(COLUMN_GROUP, p, samples, w->columns, solution, w->response);
    expand(PAIR_GROUP, w->distinct, samples, w->products, form, w->weights);
}

/* Takes the weights in w->weights, and the response times them in w->response. Replaces the first
 * by each sample's a' (A'WA)^-1 a, and the second by its prediction. */
FUNCTION void fit_with_leverage(int columns, int samples, double ridge, workspace *w) {
    if (columns == TENSOR_MODEL) predict_with_leverage(TENSOR_MODEL, samples, ridge, w);
    else if (columns <= MAX_COLUMNS) predict_with_leverage(columns, samples, ridge, w);
}
