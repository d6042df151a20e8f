/* A prior for each voxel from its neighbours: the twin of denoise/local.py, which explains it.
 * Parameters are ln S0, the isotropic part and five deviatoric ones. A lane holds a voxel. */

enum { PARAMETERS = 7, FIRST_DEVIATORIC = 2, NEIGHBOURS = 26 };
enum { PARAMETER_PAIRS = PARAMETERS * PARAMETERS }; /* only the lower triangle is used */
#define EACH_PAIR(i, j) EACH(i, PARAMETERS) EACH(j, i + 1)
#define PAIR(i, j) ((i) * PARAMETERS + (j))

typedef struct {
    double own_weight, edge, deviatoric_edge, sharpening, deviatoric_sharpening, spread_share;
    double widening, deviatoric_widening, anisotropy_variance, kept_covariance;
} prior_rules;

typedef struct {
    int64_t voxels;
    const int32_t *neighbours;         /* (voxels, 26); the voxel itself for one outside */
    const double *closeness;           /* (26) */
    const double *fit, *fit_precision; /* (7, voxels), and lower triangles (28, voxels) */
    const double *estimate;
    double *centres, *next_estimate, *precision;
    prior_rules rules;
    double strength;
} neighbourhood;

typedef struct {
    int64_t first;
    int used;
    int64_t near[NEIGHBOURS][LANES];
    vec weight[NEIGHBOURS]; /* with the voxel's own, they sum to 1 */
    vec apart[NEIGHBOURS][PARAMETERS];
    vec estimate[PARAMETERS], shift[PARAMETERS]; /* from there to the weighted mean */
    vec fit_precision[PARAMETER_PAIRS];          /* over the strength */
} surroundings;

FUNCTION void load_parameters(const double *rows, int64_t voxels, int count,
                              const surroundings *s, vec *out) {
    RANGE(i, 0, count) out[i] = load(rows + i * voxels + s->first, s->used);
}

FUNCTION void store_parameters(double *rows, int64_t voxels, int count, const surroundings *s,
                               const vec *values) {
    RANGE(i, 0, count) store(rows + i * voxels + s->first, s->used, values[i]);
}

INLINE void load_triangle(const double *rows, int64_t voxels, const surroundings *s, vec *out) {
    RANGE(i, 0, PARAMETERS) {
        load_parameters(rows + i * (i + 1) / 2 * voxels, voxels, i + 1, s, out + PAIR(i, 0));
    }
}

/* Each lane's neighbour's parameters, less `own`. */
FUNCTION void gather_differences(const double *rows, int64_t voxels, const int64_t *near,
                                 const vec *own, vec *out) {
    int64_t scattered = 0;
    EACH_LANE scattered |= near[lane] - near[0] - lane;
    if (!scattered) {
        EACH(i, PARAMETERS) out[i] = load(rows + i * voxels + near[0], LANES) - own[i];
        return;
    }
    RANGE(i, 0, PARAMETERS) {
        vec value = splat(0);
        EACH(lane, LANES) value[lane] = rows[i * voxels + near[lane]];
        out[i] = value - own[i];
    }
}

FUNCTION void weigh_neighbours(const neighbourhood *field, int64_t first, int64_t end,
                               surroundings *s) {
    const prior_rules *rules = &field->rules;
    s->first = first, s->used = lanes_left(first, end);
    load_parameters(field->estimate, field->voxels, PARAMETERS, s, s->estimate);
    load_triangle(field->fit_precision, field->voxels, s, s->fit_precision);
    vec metric[PARAMETER_PAIRS], total = splat(rules->own_weight), shift[PARAMETERS] = {{0}};
    const double any_part = 1 / rules->edge, deviatoric = any_part + 1 / rules->deviatoric_edge;
    const double per_strength = 1 / field->strength;
    EACH_PAIR(i, j) {
        s->fit_precision[PAIR(i, j)] *= per_strength;
        double factor = (j < FIRST_DEVIATORIC ? any_part : deviatoric) * (i == j ? 1 : 2);
        metric[PAIR(i, j)] = s->fit_precision[PAIR(i, j)] * factor;
    }
    mask own = {0};
    EACH_LANE own[lane] = first + (lane < s->used ? lane : 0);
    RANGE(lane, 0, LANES) {
        RANGE(k, 0, NEIGHBOURS) s->near[k][lane] = field->neighbours[own[lane] * NEIGHBOURS + k];
    }
    RANGE(k, 0, NEIGHBOURS) {
        vec *apart = s->apart[k], unlikeness = splat(0);
        gather_differences(field->estimate, field->voxels, s->near[k], s->estimate, apart);
        EACH(i, PARAMETERS) unlikeness += apart[i] * dot(i + 1, metric + PAIR(i, 0), apart);
        mask near;
        memcpy(&near, s->near[k], sizeof near);
        vec weight = field->closeness[k] / (1 + larger(unlikeness, splat(0)));
        total += s->weight[k] = choose(near != own, weight, splat(0));
        EACH(i, PARAMETERS) shift[i] += s->weight[k] * apart[i];
    }
    vec share = 1 / total;
    RANGE(k, 0, NEIGHBOURS) s->weight[k] *= share;
    EACH(i, PARAMETERS) s->shift[i] = shift[i] * share;
}

/* In place, by Gauss-Jordan sweeps over a definite matrix. */
FUNCTION void invert_parameter_matrix(vec *a) {
    RANGE(k, 0, PARAMETERS) {
        vec column[PARAMETERS], pivot = 1 / a[PAIR(k, k)];
        RANGE(i, 0, PARAMETERS) column[i] = a[i < k ? PAIR(k, i) : PAIR(i, k)];
        EACH_PAIR(i, j) a[PAIR(i, j)] -= column[i] * pivot * column[j];
        RANGE(i, 0, PARAMETERS) a[i < k ? PAIR(k, i) : PAIR(i, k)] = column[i] * pivot;
        a[PAIR(k, k)] = -pivot;
    }
    EACH_PAIR(i, j) a[PAIR(i, j)] = -a[PAIR(i, j)];
}

INLINE void prior_mean(const neighbourhood *field, const surroundings *s, vec *mean) {
    vec blur[PARAMETERS] = {{0}}, apart[PARAMETERS];
    load_parameters(field->centres, field->voxels, PARAMETERS, s, mean);
    RANGE(k, 0, NEIGHBOURS) {
        gather_differences(field->centres, field->voxels, s->near[k], mean, apart);
        EACH(i, PARAMETERS) blur[i] += s->weight[k] * apart[i];
    }
    EACH(i, FIRST_DEVIATORIC) mean[i] -= field->rules.sharpening * blur[i];
    SPAN(i, FIRST_DEVIATORIC, PARAMETERS) mean[i] -= field->rules.deviatoric_sharpening * blur[i];
}

INLINE void prior_covariance(const neighbourhood *field, const surroundings *s, const vec *mean,
                             vec *covariance) {
    const prior_rules *rules = &field->rules;
    vec spread[PARAMETER_PAIRS], deviatoric_variance = splat(0);
    EACH_PAIR(i, j) spread[PAIR(i, j)] = -s->shift[i] * s->shift[j];
    RANGE(k, 0, NEIGHBOURS) {
        EACH_PAIR(i, j) spread[PAIR(i, j)] += s->weight[k] * s->apart[k][i] * s->apart[k][j];
    }
    SPAN(i, FIRST_DEVIATORIC, PARAMETERS) deviatoric_variance += spread[PAIR(i, i)];
    deviatoric_variance *= rules->deviatoric_widening / (PARAMETERS - FIRST_DEVIATORIC);
    EACH(i, FIRST_DEVIATORIC) spread[PAIR(i, i)] *= 1 + rules->widening;
    SPAN(i, FIRST_DEVIATORIC, PARAMETERS) spread[PAIR(i, i)] += deviatoric_variance;

    load_triangle(field->precision, field->voxels, s, covariance);
    invert_parameter_matrix(covariance);
    EACH_PAIR(i, j) {
        vec *entry = covariance + PAIR(i, j);
        *entry = rules->kept_covariance * *entry + rules->spread_share * spread[PAIR(i, j)];
        if (j >= FIRST_DEVIATORIC) *entry += rules->anisotropy_variance * mean[i] * mean[j];
    }
}

TARGET void EXPORTED(prior_centres)(const neighbourhood *field, int64_t first, int64_t end) {
    for (surroundings s; first < end; first += LANES) {
        weigh_neighbours(field, first, end, &s);
        EACH(i, PARAMETERS) s.estimate[i] += s.shift[i];
        store_parameters(field->centres, field->voxels, PARAMETERS, &s, s.estimate);
    }
}

TARGET void EXPORTED(prior_update)(const neighbourhood *field, int64_t first, int64_t end) {
    const int64_t voxels = field->voxels;
    for (surroundings s; first < end; first += LANES) {
        vec mean[PARAMETERS], fit[PARAMETERS], score[PARAMETERS] = {{0}}, precision[PARAMETER_PAIRS];
        weigh_neighbours(field, first, end, &s);
        prior_mean(field, &s, mean);
        prior_covariance(field, &s, mean, precision);
        invert_parameter_matrix(precision);

        load_parameters(field->fit, voxels, PARAMETERS, &s, fit);
        EACH_PAIR(i, j) {
            vec entry = s.fit_precision[PAIR(i, j)];
            precision[PAIR(i, j)] += entry;
            score[i] += entry * (fit[j] - mean[j]);
            if (i != j) score[j] += entry * (fit[i] - mean[i]);
        }
        RANGE(i, 0, PARAMETERS) {
            double *row = field->precision + i * (i + 1) / 2 * voxels;
            store_parameters(row, voxels, i + 1, &s, precision + PAIR(i, 0));
        }
        factor_symmetric(PARAMETERS, precision);
        solve_symmetric(PARAMETERS, precision, score);
        EACH(i, PARAMETERS) mean[i] += score[i];
        store_parameters(field->next_estimate, voxels, PARAMETERS, &s, mean);
    }
}

#undef EACH_PAIR
#undef PAIR
