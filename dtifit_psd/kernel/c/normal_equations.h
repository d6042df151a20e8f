/* What every weighted fit shares: its arguments, the design's tables, and the sums over samples. */

enum { MAX_COLUMNS = 27, MAX_PAIRS = MAX_COLUMNS * (MAX_COLUMNS + 1) / 2 };
enum { TENSOR_MODEL = 7 }; /* columns: ln S0 and the tensor */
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
 * Only distinct ones are tabulated: 22 of the tensor's 28, and 95 of the 253 with a quartic. */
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

/* An entry of the normal matrix's lower triangle, from the sums of the distinct products. */
INLINE vec normal_entry(const workspace *w, const vec *sums, int i, int j) {
    return sums[w->source[pair(i, j)]] * w->factor[pair(i, j)];
}

INLINE void assemble_normal(int p, const workspace *w, const vec *sums, vec *normal) {
    for (int i = 0; i < p; i++) for (int j = 0; j <= i; j++) {
        normal[i * p + j] = normal_entry(w, sums, i, j);
    }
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
