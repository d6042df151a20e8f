/* The probability that each sample is an outlier: the twin of fitting/robust/mixture.py, which
 * explains the method. Intensities count a voxel's largest sample as 1. */
#include "robust/leverage.h"

typedef struct {
    int64_t samples, columns, voxels, slice_count, refinements;
    const stored_samples *stored;
    const double *design;          /* (samples, columns) */
    const double *user_weights;    /* (samples, voxels), or NULL */
    const double *dropout, *spike; /* (samples, slice_count) */
    const int64_t *slices;         /* (voxels) */
    const double *model_error;     /* (samples) */
    const double *start_caps;      /* (samples) */
    double *weights;               /* (samples, voxels) */
    float *probability;            /* (samples, voxels) */
    double *variance, *freedom;    /* (voxels) */
    double *lost;                  /* (voxels) */
    double noise_variance, noise_freedom;
    double least_signal, most_signal, least_noise, least_weight, least_freedom, ridge;
    double search_width, dropout_margin, spike_margin, relative_margin;
    double density_gain, least_range;
} judging;

/* One sample of each lane's voxel. */
typedef struct {
    vec signal, given, weight; /* `given` is the user's weight, or 0 for an absent sample */
    vec sound, dropout_odds, spike_odds;
    vec leverage_factor; /* `given` times precision: the leverage's factor at full weight */
    vec log_predicted, predicted, squared, spread, freedom;
} judged_sample;

/* Sums over a voxel's samples, each counted by its weight times its freedom. */
typedef struct {
    vec freedom, squares, magnitudes;
} residual_sums;

FUNCTION void load_rates(const judging *in, judged_sample *samples, int64_t first, int used) {
    RANGE(n, 0, in->samples) {
        vec dropout = splat(0), spike = splat(0);
        EACH_LANE {
            int64_t at = n * in->slice_count + in->slices[first + (lane < used ? lane : 0)];
            dropout[lane] = in->dropout[at], spike[lane] = in->spike[at];
        }
        vec sound = samples[n].sound = larger(1 - dropout - spike, splat(0.01));
        samples[n].dropout_odds = dropout / sound, samples[n].spike_odds = spike / sound;
    }
}

/* Scales the samples and sets up the first fit. Returns the peak, or NaN if none is positive. */
FUNCTION vec start_search(const judging *in, judged_sample *restrict samples, workspace *w,
                          int64_t first, int used) {
    const int64_t ahead = first + 2 * LANES < in->voxels ? 2 * LANES : 0;
    vec peak = splat(0), most_given = splat(0), log_sum = splat(0), count = splat(0);
    read_stored(in->stored, in->samples, first, in->voxels, w->response);
    RANGE(n, 0, in->samples) {
        int64_t at = n * in->voxels + first;
        __builtin_prefetch(in->weights + at + ahead, 1);
        __builtin_prefetch(in->probability + at + ahead, 1);
        vec signal = w->response[n];
        vec given = in->user_weights ? load(in->user_weights + at, used) : splat(1);
        samples[n].given = given = choose(signal - signal == 0, given, splat(0));
        samples[n].signal = signal = choose(given > 0, larger(signal, splat(0)), splat(0));
        peak = larger(signal, peak), most_given = larger(given, most_given);
    }
    peak = choose(peak > 0, peak, splat(NAN));
    const vec per_peak = 1 / peak, per_given = 1 / most_given, least = splat(in->least_signal);
    RANGE(n, 0, in->samples) {
        judged_sample *s = samples + n;
        vec present = choose(s->given > 0, splat(1), splat(0));
        s->signal *= per_peak, s->given *= per_given, s->weight = s->sound * present;
        w->response[n] = logarithm(larger(s->signal, least));
        log_sum += w->response[n] * present, count += present;
    }
    const vec typical = exponential(log_sum / count);
    RANGE(n, 0, in->samples) {
        judged_sample *s = samples + n;
        vec scale = smaller(larger(s->signal, least), in->start_caps[n] * typical);
        s->leverage_factor = s->given * scale * scale;
        w->weights[n] = s->leverage_factor * s->weight;
        w->response[n] *= w->weights[n];
    }
    return peak;
}

/* Fits, and compares each sample with the fit to the others. */
FUNCTION residual_sums find_residuals(const judging *in, judged_sample *restrict samples,
                                      workspace *w, int with_magnitudes) {
    const int count = (int)in->samples;
    fit_with_leverage((int)in->columns, count, in->ridge, w);
    const vec *log_predicted = w->response, *unit_leverage = w->weights;

    const vec lowest = logarithm(splat(in->least_signal));
    const vec highest = logarithm(splat(in->most_signal));
    RANGE(n, 0, count) {
        /* The order of these arguments lets NaN through. */
        vec exponent = smaller(highest, larger(lowest, log_predicted[n]));
        samples[n].log_predicted = exponent;
        samples[n].predicted = exponential(exponent - highest) * in->most_signal;
    }
    residual_sums sums = {splat(0), splat(0), splat(0)};
    RANGE(n, 0, count) {
        judged_sample *s = samples + n;
        vec leverage = unit_leverage[n] * s->leverage_factor, error = s->signal - s->predicted;
        vec freedom = s->freedom = larger(1 - leverage * s->weight, splat(1e-4));
        vec total = freedom + leverage, inverse = 1 / (freedom * total);
        s->spread = total * total * inverse, s->squared = s->given * error * error * inverse;
        vec share = s->weight * freedom;
        sums.freedom += share, sums.squares += share * s->squared;
        if (with_magnitudes) sums.magnitudes += share * root(s->squared);
    }
    return sums;
}

INLINE vec deleted_variance(const judging *in, const judged_sample *s, int n, vec noise) {
    vec model_error = in->model_error[n] * s->predicted;
    return larger(larger(noise, splat(in->least_noise)) * s->spread, model_error * model_error);
}

INLINE vec bounded_weight(const judging *in, const judged_sample *s, vec weight) {
    weight = choose(s->freedom > in->least_freedom, weight, splat(1));
    return choose(s->given > 0, larger(weight, splat(in->least_weight)), splat(0));
}

/* Gives the sample its new weight, and its terms in the next Gauss-Newton step. */
INLINE void reweigh(const judging *in, judged_sample *s, int n, vec weight, workspace *w) {
    weight = bounded_weight(in, s, weight);
    const vec predicted = s->predicted, step = smaller(s->signal - predicted, 2 * predicted);
    const vec slope = s->given * predicted, weighted_slope = slope * weight;
    w->response[n] = weighted_slope * (predicted * s->log_predicted + step);
    w->weights[n] = weighted_slope * predicted;
    s->weight = weight, s->leverage_factor = slope * predicted;
}

FUNCTION void weigh_by_cauchy(const judging *in, judged_sample *restrict samples, workspace *w,
                              residual_sums sums, vec pooled_squares) {
    vec squares = sums.magnitudes * sums.magnitudes / sums.freedom;
    vec scale = (squares + pooled_squares) / (sums.freedom + in->noise_freedom);
    RANGE(n, 0, in->samples) {
        judged_sample *s = samples + n;
        vec width = in->search_width * deleted_variance(in, s, n, scale);
        reweigh(in, s, n, s->sound * width / (width + s->squared * s->spread), w);
    }
}

/* Leaves each sample's signed probability of being an outlier in `probability`, unless NULL. */
FUNCTION void weigh_by_mixture(const judging *in, judged_sample *restrict samples, workspace *w,
                               residual_sums sums, vec pooled_squares, vec *probability) {
    const vec squares = sums.squares + pooled_squares;
    const vec per_spare = 1 / (larger(sums.freedom - 1, splat(1)) + in->noise_freedom);
    const vec least_range = in->least_range * root(squares * per_spare);
    const vec per_range = 1 / least_range;
    /* The odds of an outlier are the ratio of these two, which spares a division. Two loops keep
     * more samples in flight at once than one. */
    vec *for_outlier = w->weights, *for_sound = w->response;
    vec *distance = w->sample_weights;
    RANGE(n, 0, in->samples) {
        judged_sample *s = samples + n;
        mask is_low = s->signal < s->predicted;
        vec others_noise = (squares - s->weight * s->freedom * s->squared) * per_spare;
        vec variance = deleted_variance(in, s, n, others_noise);
        vec squared_error = s->squared * s->spread, relative = in->relative_margin * s->predicted;
        vec margin = choose(is_low, splat(in->dropout_margin), splat(in->spike_margin)) * variance;
        vec per_deviation = reciprocal_root(variance);
        vec scaled_error = squared_error * per_deviation;
        distance[n] = smaller(scaled_error * per_deviation, splat(100));
        vec above_floor = smaller(s->predicted * per_range, splat(1));
        EACH(squaring, 3) above_floor *= above_floor;
        for_outlier[n] = choose(is_low, s->dropout_odds * above_floor, s->spike_odds) *
                         (in->density_gain * sqrt(2 * M_PI)) * scaled_error * variance;
        for_sound[n] = (squared_error + margin + relative * relative) *
                       larger(s->predicted, least_range);
    }
    RANGE(n, 0, in->samples) {
        judged_sample *s = samples + n;
        vec outlier = for_outlier[n], sound = for_sound[n] * exponential(-0.5 * distance[n]);
        vec weight = sound / (sound + outlier * s->spread);
        if (probability) {
            mask judged = (s->given > 0) & (s->freedom > in->least_freedom);
            vec signed_outlier = choose(s->signal < s->predicted, -outlier, outlier);
            probability[n] = choose(judged, signed_outlier / (outlier + sound), splat(0));
            s->weight = bounded_weight(in, s, weight);
        } else reweigh(in, s, n, weight, w);
    }
}

FUNCTION void judge_lanes(const judging *in, judged_sample *samples, workspace *w, int64_t first,
                          int used) {
    const vec peak = start_search(in, samples, w, first, used);
    const vec pooled_squares = in->noise_freedom * in->noise_variance / peak / peak;
    vec *probability = w->sample_weights;
    residual_sums sums = find_residuals(in, samples, w, 1);
    weigh_by_cauchy(in, samples, w, sums, pooled_squares);
    for (int64_t left = in->refinements; left > 0; left--) {
        sums = find_residuals(in, samples, w, 0);
        weigh_by_mixture(in, samples, w, sums, pooled_squares, left == 1 ? probability : NULL);
    }
    vec lost = splat(0);
    RANGE(n, 0, in->samples) {
        int64_t at = n * in->voxels + first;
        mask is_kept = (samples[n].given > 0) & (magnitude(probability[n]) < 0.5);
        lost += choose(is_kept, splat(0), splat(1));
        vec given = in->user_weights ? load(in->user_weights + at, used) : splat(1);
        store(in->weights + at, used, samples[n].weight * given);
        singles narrow = to_singles(probability[n]);
        if (used == LANES) memcpy(in->probability + at, &narrow, sizeof narrow);
        else memcpy(in->probability + at, &narrow, used * sizeof(float));
    }
    store(in->variance + first, used, sums.squares / sums.freedom * peak * peak);
    store(in->freedom + first, used, sums.freedom);
    store(in->lost + first, used, lost);
}

/* Returns 0, or 1 if memory ran out. */
TARGET int EXPORTED(judge)(const judging *in) {
    const regression r = {.samples = in->samples, .columns = in->columns, .design = in->design};
    workspace w;
    judged_sample *samples = aligned_alloc(sizeof(vec), in->samples * sizeof(judged_sample));
    const int failed = !open_workspace(&r, &w) || !samples;
    int64_t loaded_slice = -1; /* whose rates every lane holds */
    for (int64_t first = 0; !failed && first < in->voxels; first += LANES) {
        const int used = lanes_left(first, in->voxels);
        int64_t slice = in->slices[first];
        RANGE(lane, 1, used) if (in->slices[first + lane] != slice) slice = -1;
        if (slice < 0 || slice != loaded_slice) load_rates(in, samples, first, used);
        loaded_slice = slice;
        judge_lanes(in, samples, &w, first, used);
    }
    close_workspace(&w);
    free(samples);
    return failed;
}
