/* From stored samples to log signal and weights: the twin of `observe` in fitting/samples.py,
 * for finite samples without weights of the user's. */

enum { INT16, UINT16, FLOAT32, FLOAT64 };

typedef struct {
    const char *values; /* (samples, voxels), with rows `stride` bytes apart */
    int64_t stride, type, weighted;
    double slope, intercept, negligible, replacement_cap, least_weight;
    double *peak;     /* (voxels): the largest sample; NaN if any is not finite */
    uint8_t *altered; /* (voxels): a sample was replaced */
} stored_samples;

typedef int16_t shorts __attribute__((vector_size(2 * LANES)));
typedef uint16_t unsigned_shorts __attribute__((vector_size(2 * LANES)));

#if defined(INTRINSIC) && LANES == 8
INLINE vec from_shorts(shorts a) {
    return from_integers((integers)_mm256_cvtepi16_epi32((__m128i)a));
}
INLINE vec from_unsigned_shorts(unsigned_shorts a) {
    return from_integers((integers)_mm256_cvtepu16_epi32((__m128i)a));
}
#else
INLINE vec from_shorts(shorts a) { return from_integers(__builtin_convertvector(a, integers)); }
INLINE vec from_unsigned_shorts(unsigned_shorts a) {
    return from_integers(__builtin_convertvector(a, integers));
}
#endif

#define READ_AS(kind, in_lanes, convert)                                       \
    for (int64_t n = 0; n < samples; n++) {                                    \
        const kind *row = (const kind *)(values + n * stride) + first;         \
        vec value;                                                             \
        if (ahead) __builtin_prefetch(row + ahead);                            \
        if (used == LANES) {                                                   \
            in_lanes stored;                                                   \
            memcpy(&stored, row, sizeof stored);                               \
            value = convert(stored);                                           \
        } else EACH_LANE value[lane] = row[lane < used ? lane : 0];            \
        signal[n] = value * slope + intercept;                                 \
    }

/* How many voxels ahead of `first` to fetch into the cache. */
INLINE int look_ahead(int64_t first, int64_t voxels) { return first + 32 < voxels ? 32 : 0; }

INLINE void read_lanes(const stored_samples *in, int64_t samples, int64_t first, int used,
                       int ahead, vec *restrict signal) {
    const char *values = in->values;
    const int64_t stride = in->stride;
    const double slope = in->slope, intercept = in->intercept;
    if (in->type == INT16) READ_AS(int16_t, shorts, from_shorts)
    else if (in->type == UINT16) READ_AS(uint16_t, unsigned_shorts, from_unsigned_shorts)
    else if (in->type == FLOAT32) READ_AS(float, singles, from_singles)
    else READ_AS(double, vec, (vec))
}

/* The scaled samples of the voxels from `first` on. */
FUNCTION void read_stored(const stored_samples *in, int64_t samples, int64_t first, int64_t voxels,
                          vec *restrict signal) {
    read_lanes(in, samples, first, lanes_left(first, voxels), look_ahead(first, voxels), signal);
}

/* Returns each voxel's least weight. */
FUNCTION vec observe(const stored_samples *in, int64_t samples, int64_t first, int64_t voxels,
                     vec *restrict log_signal, vec *restrict weights) {
    const int used = lanes_left(first, voxels);
    const double negligible = in->negligible;
    vec *signal = log_signal;
    read_lanes(in, samples, first, used, 0, signal);

    vec peak = signal[0], lowest = signal[0], zero_if_finite = splat(0);
    for (int64_t n = 0; n < samples; n++) {
        peak = larger(signal[n], peak), lowest = smaller(signal[n], lowest);
        zero_if_finite += signal[n] - signal[n];
    }
    vec per_unit = 1 / choose(peak > 1e-300, peak, splat(1)), stand_in = splat(1);
    vec least_weight = splat(in->least_weight);
    mask altered = lowest * per_unit <= negligible;
    const int has_zeros = any(altered);
    if (has_zeros) {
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
    /* Later voxels are fetched here, where the logarithms hide the wait. */
    const int item = in->type == FLOAT64 ? 8 : in->type == FLOAT32 ? 4 : 2;
    const char *later = in->values + (first + look_ahead(first, voxels)) * item;
    for (int64_t n = 0, stride = in->stride; n < samples; n++) {
        __builtin_prefetch(later + n * stride);
        vec value = signal[n] * per_unit;
        if (has_zeros) value = choose(value > negligible, value, stand_in);
        log_signal[n] = logarithm(value);
        weights[n] = larger(value * value, least_weight);
    }
    store(in->peak + first, used, peak + zero_if_finite);
    EACH_LANE if (lane < used) in->altered[first + lane] = altered[lane] != 0;
    return least_weight;
}
