/* Tell resampling's fill from zeros in the noise: the twin of fitting/fill.py, where the rules are
 * explained. Few voxels need the trial fit, so they queue until they fill the lanes. */

enum { TRIAL_COLUMNS = 8, LATTICE_DIVISORS = 16 };

typedef struct {
    const stored_samples *stored; /* its values, their scaling and `negligible` */
    int64_t samples, voxels, parameters;
    const double *design;     /* (samples, TRIAL_COLUMNS), zero beyond `parameters` columns */
    const uint8_t *reference; /* (samples) */
    double impossible, unlikely, least_spare, assumed_noise, rayleigh, least_noise, noise_steps,
        falling, guess_weight;
    double *lowest, *peak, *zeros, *z_score; /* (voxels) */
    uint8_t *is_fill;                         /* (samples, voxels), zero on entry */
} fill_search;

/* In `signal`, whose largest sample is 1, a missing sample is NaN. */
INLINE mask is_measured(const fill_search *f, vec signal) { return signal > f->stored->negligible; }

INLINE vec rounding_step(const fill_search *f, const vec *signal, vec smallest) {
    vec step = splat(0);
    RANGE(back, 0, LATTICE_DIVISORS) {
        vec per_step = (double)(LATTICE_DIVISORS - back) / smallest, worst = splat(0);
        RANGE(n, 0, f->samples) {
            vec multiple = choose(is_measured(f, signal[n]), signal[n] * per_step, splat(0));
            worst = larger(magnitude(multiple - (multiple + 0x1.8p52 - 0x1.8p52)), worst);
        }
        step = choose(worst < 1e-3, 1 / per_step, step);
    }
    return step;
}

/* Fit the measured samples, and write what that predicts for every sample, at most 1. */
INLINE void expected_signal(const fill_search *f, const vec *signal, vec mean, vec *expected) {
    enum { P = TRIAL_COLUMNS };
    vec normal[P * P] = {0}, solution[P] = {0};
    RANGE(n, 0, f->samples) {
        const double *row = f->design + n * P;
        mask measured = is_measured(f, signal[n]);
        vec value = choose(measured, signal[n], mean), response = logarithm(value);
        vec weight = choose(measured, larger(value * value, splat(1e-3)), splat(f->guess_weight));
        EACH(i, P) {
            vec weighted = weight * row[i];
            solution[i] += weighted * response;
            EACH(j, i + 1) normal[i * P + j] += weighted * row[j];
        }
    }
    if (f->parameters < P) normal[P * P - 1] = splat(1);
    factor_symmetric(P, normal);
    solve_symmetric(P, normal, solution);
    RANGE(n, 0, f->samples) {
        vec exponent = splat(0);
        EACH(i, P) exponent += solution[i] * f->design[n * P + i];
        expected[n] = exponential(smaller(larger(exponent, splat(-50)), splat(0)));
    }
}

FUNCTION void judge_zeros(const fill_search *f, const int64_t *which, int used, const vec *signal,
                          vec *expected) {
    vec count = splat(0), sum = splat(0), squares = splat(0), highest = splat(0);
    vec smallest = splat(1);
    RANGE(n, 0, f->samples) {
        count += choose(is_measured(f, signal[n]), splat(1), splat(0));
        sum += choose(is_measured(f, signal[n]), signal[n], splat(0));
        smallest = smaller(choose(is_measured(f, signal[n]), signal[n], smallest), smallest);
    }
    expected_signal(f, signal, sum / count, expected);
    RANGE(n, 0, f->samples) {
        vec residual = choose(is_measured(f, signal[n]), signal[n] - expected[n], splat(0));
        squares += residual * residual;
        highest = larger(choose(signal[n] <= f->stored->negligible, expected[n], highest), highest);
    }
    vec spare = count - (double)f->parameters;
    vec noise = choose(spare >= f->least_spare, root(squares / spare) * (1 + 3 / spare),
                       splat(f->assumed_noise));
    noise = larger(choose(smallest < noise, f->rayleigh * noise, noise), splat(f->least_noise));
    if (!any(highest > f->impossible * noise)) return;
    noise = larger(noise, f->noise_steps * rounding_step(f, signal, smallest));
    vec z_score = highest / noise;
    RANGE(lane, 0, used) {
        if (!(z_score[lane] > f->impossible)) continue;
        f->z_score[which[lane]] = z_score[lane];
        RANGE(n, 0, f->samples) {
            f->is_fill[n * f->voxels + which[lane]] = signal[n][lane] <= f->stored->negligible &&
                                                      expected[n][lane] > f->unlikely * noise[lane];
        }
    }
}

/* Note each voxel's extremes and zeros, and return the lanes that are worth a trial fit. */
INLINE mask triage(const fill_search *f, int64_t first, int used, vec *signal, vec *peak) {
    vec lowest = splat(INFINITY), reference = splat(0), zeros = splat(0), top = splat(0);
    RANGE(n, 0, f->samples) {
        signal[n] += signal[n] - signal[n]; /* infinity becomes NaN */
        top = larger(signal[n], top), lowest = smaller(signal[n], lowest);
    }
    vec zero_level = f->stored->negligible * top;
    if (any(lowest <= zero_level)) {
        RANGE(n, 0, f->samples) {
            zeros += choose(signal[n] <= zero_level, splat(1), splat(0));
            if (f->reference[n]) reference = larger(signal[n], reference);
        }
    }
    store(f->lowest + first, used, lowest);
    store(f->peak + first, used, *peak = top);
    store(f->zeros + first, used, zeros);
    return (zeros > 0) & (top > 0) & ((reference >= f->falling * top) | (reference <= zero_level));
}

/* Returns 0, or 1 if memory ran out. */
TARGET int EXPORTED(find_fill)(const fill_search *f) {
    vec *signal = aligned_alloc(sizeof(vec), 3 * f->samples * sizeof(vec)), peak;
    if (!signal) return 1;
    vec *queue = signal + f->samples, *expected = queue + f->samples;
    int64_t which[LANES];
    int queued = 0;
    RANGE(n, 0, f->samples) queue[n] = splat(1);
    for (int64_t first = 0; first < f->voxels; first += LANES) {
        int used = lanes_left(first, f->voxels);
        read_stored(f->stored, f->samples, first, f->voxels, signal);
        mask suspect = triage(f, first, used, signal, &peak);
        for (int lane = 0; lane < used && any(suspect); lane++) {
            if (!suspect[lane]) continue;
            double per_peak = 1 / peak[lane];
            RANGE(n, 0, f->samples) queue[n][queued] = signal[n][lane] * per_peak;
            which[queued++] = first + lane;
            if (queued == LANES) judge_zeros(f, which, queued, queue, expected), queued = 0;
        }
    }
    if (queued) judge_zeros(f, which, queued, queue, expected);
    free(signal);
    return 0;
}
