/* Weighted, unconstrained fits of the log signal: the twin of model/least_squares.py.
 * The design's last columns are those that a constraint will act on; the others are free. */

enum { MAX_COLUMNS = 27, MAX_PAIRS = MAX_COLUMNS * (MAX_COLUMNS + 1) / 2 };
/* Sums held in registers at a time. */
enum { PAIR_GROUP = 11, COLUMN_GROUP = 7, SAMPLE_GROUP = 6 };

typedef struct {
    int64_t samples, columns, constrained, voxels, reweightings;
    const stored_samples *stored;             /* or NULL; replaces response and both weights */
    const double *design;                     /* (samples, columns) */
    const double *response, *weights;         /* (samples, voxels) */
    const double *sample_weights;             /* likewise, or NULL for all ones */
    const double *least_weight;               /* (voxels), for the reweightings */
    double *coefficients;                     /* (columns, voxels); NaN where singular */
    double *operators;                        /* (voxels, constrained, constrained) */
    double *coupling;                         /* (voxels, free columns, constrained) */
    double *variance;                         /* (samples, voxels), or NULL */
} regression;

typedef struct {
    vec *response, *weights, *sample_weights;
    double *products, *columns; /* (groups, samples, group) */
    int distinct;               /* products of two columns, up to a factor */
    int source[MAX_PAIRS];      /* which of them each entry of the normal matrix is */
    double factor[MAX_PAIRS];
} workspace;

INLINE int pair(int i, int j) { return i * (i + 1) / 2 + j; }

INLINE double *cell(double *table, int group, int64_t samples, int64_t n, int j) {
    return table + (j / group * samples + n) * group + j % group;
}

/* The factor by which two columns' product exceeds tabulated product k in every sample, or 0 if
 * there is none. The two columns' product is largest in sample `peak`. */
INLINE double multiple_of(const regression *r, workspace *w, int i, int j, int k, int64_t peak) {
    const double *row = r->design + peak * r->columns;
    double factor = row[i] * row[j] / *cell(w->products, PAIR_GROUP, r->samples, peak, k);
    RANGE(count, 0, r->samples) {
        int64_t n = peak + count < r->samples ? peak + count : peak + count - r->samples;
        row = r->design + n * r->columns;
        double error = row[i] * row[j] - factor * *cell(w->products, PAIR_GROUP, r->samples, n, k);
        if (!(fabs(error) <= 1e-14 * fabs(row[i] * row[j]))) return 0;
    }
    return factor;
}

/* The columns are monomials in b and g, so many of their products repeat: (xy)(xz) = (xx)(yz).
 * Only distinct ones are tabulated: 22 of the tensor's 28, and 95 of the kurtosis model's 253. */
FUNCTION void tabulate(const regression *r, workspace *w) {
    const int p = (int)r->columns;
    w->distinct = 0;
    RANGE(i, 0, p) RANGE(j, 0, i + 1) {
        int64_t peak = 0;
        double largest = 0, factor = 0;
        RANGE(n, 0, r->samples) {
            const double *row = r->design + n * p, product = row[i] * row[j];
            *cell(w->columns, COLUMN_GROUP, r->samples, n, i) = row[i];
            *cell(w->products, PAIR_GROUP, r->samples, n, w->distinct) = product;
            if (fabs(product) > largest) largest = fabs(product), peak = n;
        }
        int k = 0;
        while (k < w->distinct && (factor = multiple_of(r, w, i, j, k, peak)) == 0) k++;
        if (k == w->distinct) w->distinct++, factor = 1;
        w->source[pair(i, j)] = k, w->factor[pair(i, j)] = factor;
    }
}

/* sums[j] = the sum over samples of weights[n] * times[n] * table[n][j]; `times` may be NULL. */
INLINE void accumulate(int group, int width, int64_t samples, const vec *weights, const vec *times,
                       const double *table, vec *sums) {
    for (int first = 0; first < width; first += group) {
        vec sum[PAIR_GROUP];
        EACH(j, group) sum[j] = splat(0);
        for (int64_t n = 0; n < samples; n++, table += group) {
            vec value = times ? weights[n] * times[n] : weights[n];
            EACH(j, group) sum[j] += value * table[j];
        }
        EACH(j, group) sums[first + j] = sum[j];
    }
}

INLINE void weigh_by_prediction(int p, const regression *r, vec least,
                                const vec *restrict sample_weights, const vec *restrict solution,
                                vec *restrict weights) {
    const int64_t samples = r->samples;
    const double *design = r->design;
    vec peak = splat(-INFINITY), twice[MAX_COLUMNS];
    EACH(j, p) twice[j] = 2 * solution[j];
    for (int64_t n = 0; n < samples; n++) {
        vec exponent = twice[0] * design[n * p];
        SPAN(j, 1, p) exponent += twice[j] * design[n * p + j];
        weights[n] = exponent;
        if (sample_weights) exponent = choose(sample_weights[n] > 0, exponent, peak);
        peak = larger(exponent, peak);
    }
    for (int64_t n = 0; n < samples; n++) {
        vec exponent = larger(weights[n] - peak, least);
        weights[n] = sample_weights ? sample_weights[n] * exponential(smaller(exponent, splat(0)))
                                    : exponential(exponent);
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

/* `unrolled` says that p is a small constant, and that six columns are constrained. */
INLINE void regress(int p, int unrolled, const regression *r, workspace *w, int64_t first,
                    int used) {
    vec sums[MAX_PAIRS + PAIR_GROUP], normal[MAX_COLUMNS * MAX_COLUMNS];
    vec solution[MAX_COLUMNS + COLUMN_GROUP];
    mask solvable = ~(mask){0};
    vec least = logarithm(
        r->stored ? observe(r->stored, r->samples, first, r->voxels, w->response, w->weights)
                  : load_observations(r, w, first, used));
    if (r->stored && r->sample_weights) RANGE(n, 0, r->samples) {
        w->sample_weights[n] = load(r->sample_weights + n * r->voxels + first, used);
        w->weights[n] *= w->sample_weights[n];
    }
    for (int pass = 0;; pass++) {
        const int last = pass >= r->reweightings;
        accumulate(PAIR_GROUP, w->distinct, r->samples, w->weights, NULL, w->products, sums);
        accumulate(COLUMN_GROUP, p, r->samples, w->weights, w->response, w->columns, solution);
        for (int i = 0; i < p; i++) for (int j = 0; j <= i; j++) {
            normal[i * p + j] = sums[w->source[pair(i, j)]] * w->factor[pair(i, j)];
        }
        solvable &= unrolled ? solve_unrolled(p, r, normal, solution, last, first, used)
                             : solve_tiled(p, r, normal, solution, last, first, used);
        if (last) break;
        const vec *sample_weights = r->sample_weights ? w->sample_weights : NULL;
        weigh_by_prediction(p, r, least, sample_weights, solution, w->weights);
    }
    for (int i = 0; i < p; i++) {
        store(r->coefficients + i * r->voxels + first, used,
              choose(solvable, solution[i], splat(NAN)));
    }
    const int group = unrolled ? 1 : SAMPLE_GROUP;
    if (r->variance) store_variance(p, group, r, normal, solvable, first, used);
}

FUNCTION void regress_seven(const regression *r, workspace *w, int64_t first, int used) {
    regress(7, 1, r, w, first, used);
}

FUNCTION void regress_any(const regression *r, workspace *w, int64_t first, int used) {
    const int p = (int)r->columns;
    if (p >= 6 && p <= MAX_COLUMNS) regress(p, 0, r, w, first, used);
}

/* Returns 0 if memory ran out. Either way, close it afterwards. */
FUNCTION int open_workspace(const regression *r, workspace *w) {
    int p = (int)r->columns, pairs = pair(p, 0) + PAIR_GROUP;
    w->response = aligned_alloc(sizeof(vec), 3 * r->samples * sizeof(vec));
    w->products = calloc(r->samples * (pairs + p + COLUMN_GROUP), sizeof(double));
    if (!w->response || !w->products) return 0;
    w->weights = w->response + r->samples;
    w->sample_weights = w->weights + r->samples;
    w->columns = w->products + r->samples * pairs;
    tabulate(r, w);
    return 1;
}

INLINE void close_workspace(workspace *w) {
    free(w->response);
    free(w->products);
}

/* Returns 0, or 1 if memory ran out. */
TARGET int EXPORTED(weighted_fit)(const regression *r) {
    workspace w;
    int opened = open_workspace(r, &w), is_tensor = r->columns == 7 && r->constrained == 6;
    for (int64_t first = 0; opened && first < r->voxels; first += LANES) {
        (is_tensor ? regress_seven : regress_any)(r, &w, first, lanes_left(first, r->voxels));
    }
    close_workspace(&w);
    return !opened;
}
