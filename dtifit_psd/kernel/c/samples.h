/* From stored samples to log signal and weights: the twin of `observe` in model/samples.py,
 * for finite samples without weights of the user's. */

enum { INT16, UINT16, FLOAT32, FLOAT64 };

typedef struct {
    const char *values; /* (samples, voxels), with rows `stride` bytes apart */
    int64_t stride, type, weighted;
    double slope, intercept, negligible, replacement_cap, least_weight;
    double *peak;     /* (voxels): the largest sample; NaN if any is not finite */
    uint8_t *altered; /* (voxels): a sample was replaced */
} stored_samples;

#define READ_AS(kind)                                                              \
    for (int64_t n = 0; n < samples; n++) {                                        \
        const kind *row = (const kind *)(in->values + n * in->stride) + first;     \
        double value[LANES];                                                       \
        __builtin_prefetch(row + ahead);                                           \
        if (used == LANES) {                                                       \
            _Pragma("GCC unroll 1") EACH_LANE value[lane] = row[lane];             \
        } else EACH_LANE value[lane] = row[lane < used ? lane : 0];                \
        signal[n] = load(value, LANES) * slope + intercept;                        \
    }

/* The scaled samples of the voxels from `first` on. */
FUNCTION void read_stored(const stored_samples *in, int64_t samples, int64_t first, int64_t voxels,
                          vec *restrict signal) {
    const int used = lanes_left(first, voxels), ahead = first + 32 < voxels ? 32 : 0;
    const double slope = in->slope, intercept = in->intercept;
    if (in->type == INT16) READ_AS(int16_t)
    else if (in->type == UINT16) READ_AS(uint16_t)
    else if (in->type == FLOAT32) READ_AS(float)
    else READ_AS(double)
}

/* Returns each voxel's least weight. */
FUNCTION vec observe(const stored_samples *in, int64_t samples, int64_t first, int64_t voxels,
                     vec *restrict log_signal, vec *restrict weights) {
    const int used = lanes_left(first, voxels);
    const double negligible = in->negligible;
    vec *signal = log_signal;
    read_stored(in, samples, first, voxels, signal);

    vec peak = signal[0], lowest = signal[0], zero_if_finite = splat(0);
    for (int64_t n = 0; n < samples; n++) {
        peak = larger(signal[n], peak), lowest = smaller(signal[n], lowest);
        zero_if_finite += signal[n] - signal[n];
    }
    vec per_unit = 1 / choose(peak > 1e-300, peak, splat(1)), stand_in = splat(1);
    vec least_weight = splat(in->least_weight);
    mask altered = lowest * per_unit <= negligible;
    if (any(altered)) {
        vec least = splat(1), zeros = splat(0);
        for (int64_t n = 0; n < samples; n++) {
            vec value = signal[n] * per_unit;
            least = smaller(choose(value > negligible, value, least), least);
            zeros += choose(value > negligible, splat(0), splat(1));
        }
        vec resolution = smaller(least / 3, splat(in->replacement_cap));
        stand_in = resolution / larger(zeros, splat(1));
        least_weight = larger(choose(altered, resolution * resolution, splat(0)), least_weight);
    }
    if (!in->weighted) least_weight = splat(1);
    for (int64_t n = 0; n < samples; n++) {
        vec value = signal[n] * per_unit;
        value = choose(value > negligible, value, stand_in);
        log_signal[n] = logarithm(value);
        weights[n] = larger(value * value, least_weight);
    }
    store(in->peak + first, used, peak + zero_if_finite);
    EACH_LANE if (lane < used) in->altered[first + lane] = altered[lane] != 0;
    return least_weight;
}
