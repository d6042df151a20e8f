/* One Gauss-Newton step for S = S0 ((1 - f) exp(columns . D) + f fluid), with a voxel in each lane:
 * the twin of `linearise_compartments` in the model of a tensor beside fluid. */

enum { FREE_UNKNOWNS = 2, COMPARTMENT_UNKNOWNS = FREE_UNKNOWNS + 6 }; /* ln S0 and f, and then D */

typedef struct {
    int64_t volumes, voxels, count, fluid_stride; /* the stride is 0 if all voxels share a fluid */
    const int64_t *chosen;                        /* (count): which of the voxels */
    const double *columns, *fluid;                /* (volumes, 6), and (volumes, 1 or voxels) */
    const double *signal, *weights;               /* (volumes, voxels); NULL weights are all 1 */
    const double *at, *anchor, *stiffness;        /* (8, count): a spring draws each to its anchor */
    double *misfit, *coefficients;                /* (count), (8, count) */
    double *operators, *coupling;                 /* (count, 6, 6), (count, 2, 6) */
} compartment_step;

INLINE vec of_voxels(const double *row, const int64_t *voxel) {
    vec value;
    EACH_LANE value[lane] = row[voxel[lane]];
    return value;
}

/* Add the samples to the lower triangle of `normal` and to `right`, and return their misfit. */
INLINE vec add_compartment_samples(const compartment_step *io, const int64_t *voxel, const vec *at,
                                   vec *normal, vec *right) {
    enum { N = COMPARTMENT_UNKNOWNS };
    vec s0, misfit = splat(0);
    EACH_LANE s0[lane] = exp(at[0][lane]);
    RANGE(volume, 0, (int)io->volumes) {
        const double *column = io->columns + 6 * volume;
        const int64_t row = volume * io->voxels;
        vec exponent = splat(0), slope[N];
        EACH(i, 6) exponent += column[i] * at[FREE_UNKNOWNS + i];
        const vec tissue = s0 * exponential(smaller(larger(exponent, splat(-600)), splat(0)));
        const vec fluid =
            s0 * (io->fluid_stride ? of_voxels(io->fluid + row, voxel) : splat(io->fluid[volume]));
        const vec weight = io->weights ? of_voxels(io->weights + row, voxel) : splat(1);
        slope[1] = fluid - tissue, slope[0] = tissue + at[1] * slope[1];
        EACH(i, 6) slope[FREE_UNKNOWNS + i] = (1 - at[1]) * tissue * column[i];
        const vec residual = of_voxels(io->signal + row, voxel) - slope[0];
        misfit += weight * residual * residual;
        EACH(i, N) {
            const vec weighted = weight * slope[i];
            right[i] += weighted * residual;
            EACH(j, i + 1) normal[i * N + j] += weighted * slope[j];
        }
    }
    return misfit;
}

TARGET void EXPORTED(linearise_compartments)(const compartment_step *io) {
    enum { N = COMPARTMENT_UNKNOWNS };
    for (int64_t first = 0; first < io->count; first += LANES) {
        const int lanes = lanes_left(first, io->count);
        int64_t voxel[LANES];
        EACH_LANE voxel[lane] = io->chosen[first + (lane < lanes ? lane : 0)];
        vec at[N], right[N], normal[N * N] = {0};
        EACH(i, N) {
            const int64_t start = i * io->count + first;
            at[i] = load(io->at + start, lanes);
            normal[i * N + i] = load(io->stiffness + start, lanes);
            right[i] = normal[i * N + i] * (load(io->anchor + start, lanes) - at[i]);
        }
        store(io->misfit + first, lanes, add_compartment_samples(io, voxel, at, normal, right));

        /* What is left of the matrix once the free unknowns are eliminated is the solver's M. */
        EACH(k, FREE_UNKNOWNS) eliminate(N, normal, k);
        RANGE(lane, 0, lanes) RANGE(i, 0, 6) {
            const vec *row = normal + (FREE_UNKNOWNS + i) * N;
            double *operator = io->operators + 36 * (first + lane);
            double *coupling = io->coupling + 12 * (first + lane);
            RANGE(j, 0, i + 1) {
                operator[6 * i + j] = operator[6 * j + i] = row[FREE_UNKNOWNS + j][lane];
            }
            coupling[i] = row[0][lane] - normal[N][lane] * row[1][lane];
            coupling[6 + i] = row[1][lane];
        }
        SPAN(k, FREE_UNKNOWNS, N) eliminate(N, normal, k);
        solve_symmetric(N, normal, right);
        EACH(i, N) store(io->coefficients + i * io->count + first, lanes, at[i] + right[i]);
    }
}
