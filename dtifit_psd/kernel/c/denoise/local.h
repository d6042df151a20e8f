/* A prior for each voxel from its neighbours: the twin of denoise/local.py, which explains it.
 * A lane holds a voxel. */

enum { FEWEST = 7, MOST = 22, NEIGHBOURS = 26 }; /* a field has either number of parameters */
enum { PARAMETER_PAIRS = MOST * MOST };          /* only the lower triangle is used */
#define EACH_PAIR(i, j) EACH(i, n) EACH(j, i + 1)
#define PAIR(i, j) ((i) * n + (j))
/* Calls an inlined routine with the number of parameters as a constant, so that its loops unroll. */
#define BY_COUNT(routine, n, ...) \
    ((n) == FEWEST ? routine(FEWEST, __VA_ARGS__) : routine(MOST, __VA_ARGS__))

static const double ROUNDING_MARGIN = 0x1p-19; /* see denoise/field.py */

typedef struct {
    double own_weight, edge, deviatoric_edge, sharpening, deviatoric_sharpening, spread_share;
    double widening, deviatoric_widening, anisotropy_variance, kept_covariance;
} prior_rules;

typedef struct {
    int64_t voxels, parameters;
    const int32_t *neighbours; /* (voxels, 26); the voxel itself for one outside */
    const double *closeness;   /* (26) */
    const int32_t *block_size; /* (parameters): of the block that each belongs to */
    const double *fit;         /* (parameters, voxels) */
    void *fit_precision;       /* lower triangles (pairs, voxels): doubles for FEWEST, else floats */
    const double *estimate;
    double *centres, *next_estimate;
    void *precision;
    prior_rules rules;
    double strength;
} neighbourhood;

typedef struct {
    int64_t first;
    int used;
    int64_t near[NEIGHBOURS][LANES];
    vec weight[NEIGHBOURS]; /* with the voxel's own, they sum to 1 */
    vec apart[NEIGHBOURS][MOST];
    vec estimate[MOST], shift[MOST]; /* from there to the weighted mean */
    vec fit_precision[PARAMETER_PAIRS];          /* over the strength */
} surroundings;

FUNCTION void load_parameters(const double *rows, int64_t voxels, int count,
                              const surroundings *s, vec *out) {
    RANGE(i, 0, count) {
        const double *from = rows + i * voxels + s->first;
        read_ahead(from);
        out[i] = load(from, s->used);
    }
}

FUNCTION void store_parameters(double *rows, int64_t voxels, int count, const surroundings *s,
                               const vec *values) {
    RANGE(i, 0, count) store(rows + i * voxels + s->first, s->used, values[i]);
}

INLINE void load_triangle(int n, const void *rows, int64_t voxels, const surroundings *s,
                          vec *out) {
    RANGE(i, 0, n) {
        const int64_t row = i * (i + 1) / 2 * voxels;
        if (n == FEWEST) load_parameters((const double *)rows + row, voxels, i + 1, s, out + i * n);
        else RANGE(j, 0, i + 1) {
            const float *from = (const float *)rows + row + j * voxels + s->first;
            singles value = {0};
            read_ahead(from);
            if (s->used == LANES) memcpy(&value, from, sizeof value);
            else EACH_LANE value[lane] = from[lane < s->used ? lane : 0];
            out[PAIR(i, j)] = from_singles(value);
        }
    }
}

INLINE void store_triangle(int n, void *rows, int64_t voxels, const surroundings *s,
                           const vec *values) {
    RANGE(i, 0, n) {
        const int64_t row = i * (i + 1) / 2 * voxels;
        if (n == FEWEST) store_parameters((double *)rows + row, voxels, i + 1, s, values + i * n);
        else RANGE(j, 0, i + 1) {
            float *to = (float *)rows + row + j * voxels + s->first;
            singles value = to_singles(values[PAIR(i, j)] * (i == j ? 1 + ROUNDING_MARGIN : 1));
            if (s->used == LANES) memcpy(to, &value, sizeof value);
            else EACH_LANE if (lane < s->used) to[lane] = value[lane];
        }
    }
}

/* Each lane's neighbour's parameters, less `own`. */
INLINE void gather_differences(int n, const double *rows, int64_t voxels, const int64_t *near,
                               const vec *own, vec *out) {
    int64_t scattered = 0;
    EACH_LANE scattered |= near[lane] - near[0] - lane;
    if (!scattered) {
        EACH(i, n) out[i] = load(rows + i * voxels + near[0], LANES) - own[i];
        return;
    }
    RANGE(i, 0, n) {
        vec value = splat(0);
        EACH(lane, LANES) value[lane] = rows[i * voxels + near[lane]];
        out[i] = value - own[i];
    }
}

INLINE void weigh_neighbours_of(int n, const neighbourhood *field, int64_t first, int64_t end,
                                surroundings *s) {
    const prior_rules *rules = &field->rules;
    s->first = first, s->used = lanes_left(first, end);
    load_parameters(field->estimate, field->voxels, n, s, s->estimate);
    load_triangle(n, field->fit_precision, field->voxels, s, s->fit_precision);
    vec metric[PARAMETER_PAIRS], total = splat(rules->own_weight), shift[MOST] = {{0}};
    const double any_part = 1 / rules->edge, deviatoric = any_part + 1 / rules->deviatoric_edge;
    const double per_strength = 1 / field->strength;
    RANGE(i, 0, n) RANGE(j, 0, i + 1) {
        s->fit_precision[PAIR(i, j)] *= per_strength;
        int is_shape = field->block_size[i] > 1 && field->block_size[j] > 1;
        double factor = (is_shape ? deviatoric : any_part) * (i == j ? 1 : 2);
        metric[PAIR(i, j)] = s->fit_precision[PAIR(i, j)] * factor;
    }
    mask own = {0};
    EACH_LANE own[lane] = first + (lane < s->used ? lane : 0);
    RANGE(lane, 0, LANES) {
        RANGE(k, 0, NEIGHBOURS) s->near[k][lane] = field->neighbours[own[lane] * NEIGHBOURS + k];
    }
    RANGE(k, 0, NEIGHBOURS) {
        vec *apart = s->apart[k], unlikeness = splat(0);
        gather_differences(n, field->estimate, field->voxels, s->near[k], s->estimate, apart);
        EACH(i, n) unlikeness += apart[i] * dot(i + 1, metric + PAIR(i, 0), apart);
        s->weight[k] = unlikeness;
    }
    RANGE(k, 0, NEIGHBOURS) { /* apart from the loop above, so that no division waits for its sum */
        mask near;
        memcpy(&near, s->near[k], sizeof near);
        vec weight = field->closeness[k] / (1 + larger(s->weight[k], splat(0)));
        total += s->weight[k] = choose(near != own, weight, splat(0));
        EACH(i, n) shift[i] += s->weight[k] * s->apart[k][i];
    }
    vec share = 1 / total;
    RANGE(k, 0, NEIGHBOURS) s->weight[k] *= share;
    EACH(i, n) s->shift[i] = shift[i] * share;
}

FUNCTION void weigh_neighbours(const neighbourhood *field, int64_t first, int64_t end,
                               surroundings *s) {
    BY_COUNT(weigh_neighbours_of, field->parameters, field, first, end, s);
}

/* In place, by Gauss-Jordan sweeps over a definite matrix. */
INLINE void invert_matrix_of(int n, vec *a) {
    RANGE(k, 0, n) {
        vec column[MOST], pivot = 1 / a[PAIR(k, k)];
        RANGE(i, 0, n) column[i] = a[i < k ? PAIR(k, i) : PAIR(i, k)];
        EACH_PAIR(i, j) a[PAIR(i, j)] -= column[i] * pivot * column[j];
        RANGE(i, 0, n) a[i < k ? PAIR(k, i) : PAIR(i, k)] = column[i] * pivot;
        a[PAIR(k, k)] = -pivot;
    }
    RANGE(i, 0, n) RANGE(j, 0, i + 1) a[PAIR(i, j)] = -a[PAIR(i, j)];
}

FUNCTION void invert_parameter_matrix(int n, vec *a) { BY_COUNT(invert_matrix_of, n, a); }

INLINE void prior_mean(int n, const neighbourhood *field, const surroundings *s, vec *mean) {
    vec blur[MOST] = {{0}}, apart[MOST];
    load_parameters(field->centres, field->voxels, n, s, mean);
    RANGE(k, 0, NEIGHBOURS) {
        gather_differences(n, field->centres, field->voxels, s->near[k], mean, apart);
        EACH(i, n) blur[i] += s->weight[k] * apart[i];
    }
    const prior_rules *rules = &field->rules;
    RANGE(i, 0, n) {
        int is_shape = field->block_size[i] > 1;
        mean[i] -= (is_shape ? rules->deviatoric_sharpening : rules->sharpening) * blur[i];
    }
}

INLINE void prior_covariance(int n, const neighbourhood *field, const surroundings *s,
                             const vec *mean, vec *covariance) {
    const prior_rules *rules = &field->rules;
    vec spread[PARAMETER_PAIRS], shape[MOST];
    RANGE(i, 0, n) {
        vec sums[MOST];
        EACH(j, n) sums[j] = -s->shift[i] * s->shift[j];
        RANGE(k, 0, NEIGHBOURS) {
            vec weighted = s->weight[k] * s->apart[k][i];
            EACH(j, n) sums[j] += weighted * s->apart[k][j];
        }
        EACH(j, n) spread[PAIR(i, j)] = sums[j];
    }
    for (int start = 0, size; start < n; start += size) {
        size = field->block_size[start];
        vec gain = splat(0);
        RANGE(i, start, start + size) gain += spread[PAIR(i, i)];
        gain *= size > 1 ? rules->deviatoric_widening / size : rules->widening;
        RANGE(i, start, start + size) {
            spread[PAIR(i, i)] += gain;
            shape[i] = size > 1 ? mean[i] : splat(0);
        }
    }

    load_triangle(n, field->precision, field->voxels, s, covariance);
    invert_parameter_matrix(n, covariance);
    RANGE(i, 0, n) RANGE(j, 0, i + 1) {
        vec *entry = covariance + PAIR(i, j);
        *entry = rules->kept_covariance * *entry + rules->spread_share * spread[PAIR(i, j)];
        *entry += rules->anisotropy_variance * shape[i] * shape[j];
    }
}

TARGET void EXPORTED(prior_centres)(const neighbourhood *field, int64_t first, int64_t end) {
    const int n = (int)field->parameters;
    for (surroundings s; first < end; first += LANES) {
        weigh_neighbours(field, first, end, &s);
        RANGE(i, 0, n) s.estimate[i] += s.shift[i];
        store_parameters(field->centres, field->voxels, n, &s, s.estimate);
    }
}

INLINE void update_voxels(int n, const neighbourhood *field, const surroundings *s) {
    vec mean[MOST], fit[MOST], score[MOST] = {{0}}, precision[PARAMETER_PAIRS];
    prior_mean(n, field, s, mean);
    prior_covariance(n, field, s, mean, precision);
    invert_parameter_matrix(n, precision);

    load_parameters(field->fit, field->voxels, n, s, fit);
    RANGE(i, 0, n) RANGE(j, 0, i + 1) {
        vec entry = s->fit_precision[PAIR(i, j)];
        precision[PAIR(i, j)] += entry;
        score[i] += entry * (fit[j] - mean[j]);
        if (i != j) score[j] += entry * (fit[i] - mean[i]);
    }
    store_triangle(n, field->precision, field->voxels, s, precision);
    if (n == FEWEST) factor_symmetric(FEWEST, precision), solve_symmetric(FEWEST, precision, score);
    else factor_ldl(n, precision), solve_factored(n, precision, score);
    EACH(i, n) mean[i] += score[i];
    store_parameters(field->next_estimate, field->voxels, n, s, mean);
}

TARGET void EXPORTED(prior_update)(const neighbourhood *field, int64_t first, int64_t end) {
    for (surroundings s; first < end; first += LANES) {
        weigh_neighbours(field, first, end, &s);
        BY_COUNT(update_voxels, field->parameters, field, &s);
    }
}

#undef EACH_PAIR
#undef PAIR
#undef BY_COUNT
