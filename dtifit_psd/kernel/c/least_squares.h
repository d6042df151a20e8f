/* Weighted, unconstrained fits of the log signal: the twin of fitting/least_squares.py.
 * The design's last columns are those that a constraint will act on; the others are free. */

INLINE void weigh_by_prediction(int p, const regression *r, vec least,
                                const vec *restrict sample_weights, const vec *restrict solution,
                                vec *restrict weights) {
    const int64_t samples = r->samples;
    const double *design = r->design;
    const int may_be_dropped = sample_weights && !r->stored;
    vec peak = splat(-INFINITY), twice[MAX_COLUMNS];
    EACH(j, p) twice[j] = 2 * solution[j];
    for (int64_t n = 0; n < samples; n++) {
        vec exponent = twice[0] * design[n * p];
        SPAN(j, 1, p) exponent += twice[j] * design[n * p + j];
        weights[n] = exponent;
        if (may_be_dropped) exponent = choose(sample_weights[n] > 0, exponent, peak);
        peak = larger(exponent, peak);
    }
    for (int64_t n = 0; n < samples; n++) {
        vec exponent = larger(weights[n] - peak, least);
        vec weight = exponential(may_be_dropped ? smaller(exponent, splat(0)) : exponent);
        weights[n] = sample_weights ? sample_weights[n] * weight : weight;
    }
}

/* With the free columns eliminated, what is left of `normal` is the solver's operator. */
INLINE void store_reduced(int p, int m, const regression *r, const vec *normal, int64_t first,
                          int used) {
    int free = p - m;
    vec coupling[MAX_COLUMNS * MAX_COLUMNS / 4];
    RANGE(back, 0, free) RANGE(j, 0, m) {
        int i = free - 1 - back;
        coupling[m * i + j] = normal[(free + j) * p + i];
        RANGE(k, i + 1, free) coupling[m * i + j] -= normal[k * p + i] * coupling[m * k + j];
    }
    for (int lane = 0; lane < used; lane++) {
        double *operator = r->operators + m * m * (first + lane);
        for (int i = 0; i < m; i++) for (int j = 0; j <= i; j++) {
            operator[m * i + j] = operator[m * j + i] = normal[(free + i) * p + free + j][lane];
        }
        double *to = r->coupling + m * free * (first + lane);
        for (int i = 0; i < m * free; i++) to[i] = coupling[i][lane];
    }
}

FUNCTION vec load_observations(const regression *r, workspace *w, int64_t first, int used) {
    int64_t ahead = first + 2 * LANES < r->voxels ? 2 * LANES : 0;
    for (int64_t n = 0; n < r->samples; n++) {
        int64_t at = n * r->voxels + first;
        __builtin_prefetch(r->response + at + ahead);
        __builtin_prefetch(r->weights + at + ahead);
        w->response[n] = load(r->response + at, used);
        w->weights[n] = load(r->weights + at, used);
        if (r->sample_weights)
            w->weights[n] *= w->sample_weights[n] = load(r->sample_weights + at, used);
    }
    return load(r->least_weight + first, used);
}

/* A pivot this far below its column's own sum of squares marks a singular system. */
static const double LEAST_PIVOT = 1e-14;

/* The two ways to solve the normal equations, in place. Both leave L D L' in the lower triangle,
 * store the reduced system on the last pass, and return the lanes that are not singular. */
INLINE mask solve_unrolled(int p, const regression *r, vec *normal, vec *solution, int last,
                           int64_t first, int used) {
    mask solvable = ~(mask){0};
    vec diagonal[MAX_COLUMNS];
    EACH(k, p) diagonal[k] = normal[k * p + k];
    EACH(k, p) {
        if (k == p - 6 && last) store_reduced(p, 6, r, normal, first, used);
        solvable &= eliminate(p, normal, k) > LEAST_PIVOT * diagonal[k];
    }
    solve_symmetric(p, normal, solution);
    return solvable;
}

FUNCTION mask solve_tiled(int p, const regression *r, vec *normal, vec *solution, int last,
                          int64_t first, int used) {
    vec diagonal[MAX_COLUMNS], reduced[MAX_COLUMNS * MAX_COLUMNS];
    if (last) {
        RANGE(i, 0, p) RANGE(j, 0, i + 1) reduced[i * p + j] = normal[i * p + j];
        RANGE(k, 0, p - r->constrained) eliminate(p, reduced, k);
        store_reduced(p, (int)r->constrained, r, reduced, first, used);
    }
    RANGE(k, 0, p) diagonal[k] = normal[k * p + k];
    mask solvable = factor_ldl(p, normal);
    RANGE(k, 0, p) solvable &= LEAST_PIVOT * diagonal[k] * normal[k * p + k] < 1;
    solve_factored(p, normal, solution);
    return solvable;
}

/* Each sample's a' (A'WA)^-1 a. Several samples share each load of the factor. */
INLINE void store_variance(int p, int group, const regression *r, const vec *factor, mask solvable,
                           int64_t first, int used) {
    for (int64_t start = 0; start < r->samples; start += group) {
        vec solved[MAX_COLUMNS][SAMPLE_GROUP], sum[SAMPLE_GROUP] = {0};
        const double *rows[SAMPLE_GROUP];
        EACH(s, group) rows[s] = r->design + (start + s < r->samples ? start + s : start) * p;
        for (int i = 0; i < p; i++) {
            vec x[SAMPLE_GROUP];
            EACH(s, group) x[s] = splat(rows[s][i]);
            for (int j = 0; j < i; j++) EACH(s, group) x[s] -= factor[i * p + j] * solved[j][s];
            EACH(s, group) sum[s] += x[s] * x[s] * factor[i * p + i], solved[i][s] = x[s];
        }
        EACH(s, group) if (start + s < r->samples) {
            store(r->variance + (start + s) * r->voxels + first, used,
                  choose(solvable, sum[s], splat(NAN)));
        }
    }
}

/* Reads a group of voxels into the workspace. Returns the logarithm of their least weight. */
INLINE vec load_voxels(const regression *r, workspace *w, int64_t first, int used) {
    if (!r->stored) return logarithm(load_observations(r, w, first, used));
    vec least = observe(r->stored, r->samples, first, r->voxels, w->response, w->weights);
    if (r->sample_weights) RANGE(n, 0, r->samples) {
        const double *given = r->sample_weights + n * r->voxels + first;
        __builtin_prefetch(given + look_ahead(first, r->voxels));
        w->weights[n] *= w->sample_weights[n] = load(given, used);
    }
    return logarithm(least);
}

/* One fit with the workspace's weights. Returns the lanes that are not singular.
 * `unrolled` says that p is a small constant, and that six columns are constrained. */
INLINE mask fit_once(int p, int unrolled, const regression *r, workspace *w, vec *normal,
                     vec *solution, int last, int64_t first, int used) {
    vec sums[MAX_PAIRS + PAIR_GROUP];
    accumulate(PAIR_GROUP, w->distinct, r->samples, w->weights, NULL, w->products, sums);
    accumulate(COLUMN_GROUP, p, r->samples, w->weights, w->response, w->columns, solution);
    assemble_normal(p, w, sums, normal);
    return unrolled ? solve_unrolled(p, r, normal, solution, last, first, used)
                    : solve_tiled(p, r, normal, solution, last, first, used);
}

/* The fits before the last, which leave its weights in the workspace. */
INLINE mask reweigh_as(int p, int unrolled, const regression *r, workspace *w, vec least) {
    vec normal[MAX_COLUMNS * MAX_COLUMNS], solution[MAX_COLUMNS + COLUMN_GROUP];
    const vec *sample_weights = r->sample_weights ? w->sample_weights : NULL;
    mask solvable = ~(mask){0};
    RANGE(pass, 0, r->reweightings) {
        solvable &= fit_once(p, unrolled, r, w, normal, solution, 0, 0, 0);
        weigh_by_prediction(p, r, least, sample_weights, solution, w->weights);
    }
    return solvable;
}

INLINE void fit_last_as(int p, int unrolled, const regression *r, workspace *w, mask solvable,
                        int64_t first, int used) {
    vec normal[MAX_COLUMNS * MAX_COLUMNS], solution[MAX_COLUMNS + COLUMN_GROUP];
    if (unrolled) { /* the operators are most of what is written */
        RANGE(i, 0, 36 * used / 8) __builtin_prefetch(r->operators + 36 * first + 8 * i, 1);
    }
    solvable &= fit_once(p, unrolled, r, w, normal, solution, 1, first, used);
    for (int i = 0; i < p; i++) {
        store(r->coefficients + i * r->voxels + first, used,
              choose(solvable, solution[i], splat(NAN)));
    }
    const int group = unrolled ? 1 : SAMPLE_GROUP;
    if (r->variance) store_variance(p, group, r, normal, solvable, first, used);
}

INLINE int is_tensor_model(const regression *r) {
    return r->columns == TENSOR_MODEL && r->constrained == 6;
}

/* Returns the lanes in which no fit was singular. */
FUNCTION mask reweigh_voxels(const regression *r, workspace *w, vec least) {
    const int p = (int)r->columns;
    if (is_tensor_model(r)) return reweigh_as(TENSOR_MODEL, 1, r, w, least);
    return p >= 6 && p <= MAX_COLUMNS ? reweigh_as(p, 0, r, w, least) : (mask){0};
}

/* Fits with the workspace's weights, and stores the results. */
FUNCTION void fit_last(const regression *r, workspace *w, mask solvable, int64_t first, int used) {
    const int p = (int)r->columns;
    if (is_tensor_model(r)) fit_last_as(TENSOR_MODEL, 1, r, w, solvable, first, used);
    else if (p >= 6 && p <= MAX_COLUMNS) fit_last_as(p, 0, r, w, solvable, first, used);
}

/* Returns 0, or 1 if memory ran out. */
TARGET int EXPORTED(weighted_fit)(const regression *r) {
    workspace w;
    const int opened = open_workspace(r, &w);
    for (int64_t first = 0; opened && first < r->voxels; first += LANES) {
        const int used = lanes_left(first, r->voxels);
        fit_last(r, &w, reweigh_voxels(r, &w, load_voxels(r, &w, first, used)), first, used);
    }
    close_workspace(&w);
    return !opened;
}
