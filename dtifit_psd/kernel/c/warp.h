/* Values between voxels: the twins of `sample_with_slopes` in imaging/interpolation.py and of
 * imaging/resampling.py. Volumes are single precision, with x fastest. */

typedef struct {
    int64_t shape[3], count;
    const float *volume, *at; /* `at` is (3, count), in voxels */
    float *samples;           /* (4, count): the value, and its slope along each axis */
} point_sampling;

TARGET void EXPORTED(sample_with_slopes)(const point_sampling *in) {
    const int64_t count = in->count, strides[3] = {1, in->shape[0], in->shape[0] * in->shape[1]};
    for (int64_t point = 0; point < count; point++) {
        const float *corner = in->volume;
        float share[3];
        int64_t step[3];
        EACH(axis, 3) {
            const int64_t last = in->shape[axis] - 1;
            float at = in->at[axis * count + point];
            at = at > 0 ? (at < (float)last ? at : (float)last) : 0;
            const int64_t below = (int64_t)at - (last && (int64_t)at == last);
            corner += below * strides[axis];
            share[axis] = at - (float)below, step[axis] = last ? strides[axis] : 0;
        }
        float value[2], along_x[2], along_y[2];
        EACH(z, 2) {
            const float *near = corner + z * step[2], *far = near + step[1];
            const float rise_near = near[step[0]] - near[0], rise_far = far[step[0]] - far[0];
            const float on_near = near[0] + share[0] * rise_near;
            along_x[z] = rise_near + share[1] * (rise_far - rise_near);
            along_y[z] = far[0] + share[0] * rise_far - on_near;
            value[z] = on_near + share[1] * along_y[z];
        }
        float *out = in->samples + point;
        out[0] = value[0] + share[2] * (value[1] - value[0]);
        out[count] = along_x[0] + share[2] * (along_x[1] - along_x[0]);
        out[2 * count] = along_y[0] + share[2] * (along_y[1] - along_y[0]);
        out[3 * count] = value[1] - value[0];
    }
}

enum { SPLINE_MARGIN = 2, ROWS_AT_ONCE = 8, WARP_RUN = 64 };
typedef float taps __attribute__((vector_size(16), aligned(4)));

typedef struct {
    int64_t shape[3];
    const double (*forms)[4][4]; /* the source's x, y and z, and the Jacobian */
    const double *direction;     /* (4): what a unit of `field` adds to each, or of its slope */
    const float *field, *field_slope; /* NULL, or one value a voxel */
    float *volume;                    /* replaced by the result */
    float *spline;                    /* room for the volume with a margin on every side */
    float *pivots;                    /* room for the longest axis */
} warping;

/* A mirrored line's values are its coefficients times a tridiagonal matrix, with 1/6 beside the
 * diagonal and 4/6 on it, plus 1/6 at each end. These are the inverse pivots of six times it. */
INLINE void find_pivots(int64_t length, float *pivots) {
    float previous = 0;
    for (int64_t i = 0; i < length; i++) {
        previous = pivots[i] = 1 / ((float)(4 + (i == 0) + (i == length - 1)) - previous);
    }
}

/* Turn `count` lines, `apart` from each other, into coefficients, and mirror those outwards. */
INLINE void to_coefficients(float *first, int64_t length, int64_t stride, int64_t count,
                            int64_t apart, const float *pivots) {
#define EACH_LINE for (int64_t line = 0; line < count * apart; line += apart)
    EACH_LINE first[line] *= 6 * pivots[0];
    for (int64_t i = 1; i < length; i++) {
        float *restrict own = first + i * stride, pivot = pivots[i];
        const float *restrict before = own - stride;
        EACH_LINE own[line] = (6 * own[line] - before[line]) * pivot;
    }
    for (int64_t i = length - 2; i >= 0; i--) {
        float *restrict own = first + i * stride, pivot = pivots[i];
        const float *restrict after = own + stride;
        EACH_LINE own[line] -= pivot * after[line];
    }
    float *last = first + (length - 1) * stride;
    for (int64_t i = 0; i < SPLINE_MARGIN; i++) {
        EACH_LINE first[line - (i + 1) * stride] = first[line + i * stride];
        EACH_LINE last[line + (i + 1) * stride] = last[line - i * stride];
    }
#undef EACH_LINE
}

/* Fills in the spline, and returns where its first voxel is. */
INLINE const float *fit_spline(const warping *in, int64_t row, int64_t plane) {
    const int64_t nx = in->shape[0], ny = in->shape[1], nz = in->shape[2];
    float *origin = in->spline + SPLINE_MARGIN * (1 + row + plane);
    for (int64_t z = 0; z < nz; z++) {
        float *slice = origin + z * plane;
        for (int64_t y = 0; y < ny; y++) {
            memcpy(slice + y * row, in->volume + (z * ny + y) * nx, (size_t)nx * sizeof(float));
        }
        find_pivots(nx, in->pivots);
        for (int64_t y = 0; y < ny; y += ROWS_AT_ONCE) {
            const int64_t rows = ny - y < ROWS_AT_ONCE ? ny - y : ROWS_AT_ONCE;
            to_coefficients(slice + y * row, nx, 1, rows, row, in->pivots);
        }
        find_pivots(ny, in->pivots);
        to_coefficients(slice - SPLINE_MARGIN, ny, row, row, 1, in->pivots);
    }
    find_pivots(nz, in->pivots);
    for (int64_t y = -SPLINE_MARGIN; y < ny + SPLINE_MARGIN; y++) {
        to_coefficients(origin + y * row - SPLINE_MARGIN, nz, plane, row, 1, in->pivots);
    }
    return origin;
}

/* The cubic B-spline at the four voxels round a point that lies t beyond the second. */
INLINE taps spline_weights(float t) {
    const taps cubic = {-1 / 6.f, 3 / 6.f, -3 / 6.f, 1 / 6.f}, square = {3 / 6.f, -1, 3 / 6.f, 0};
    const taps linear = {-3 / 6.f, 0, 3 / 6.f, 0}, constant = {1 / 6.f, 4 / 6.f, 1 / 6.f, 0};
    return ((cubic * t + square) * t + linear) * t + constant;
}

/* The forms at a run of voxels along x, of which the first is numbered `voxel`. */
INLINE void evaluate_forms(const warping *in, const double start[4], int64_t voxel, int count,
                           float values[4][WARP_RUN]) {
    RANGE(k, 0, 4) {
        const double(*form)[4] = in->forms[k];
        double constant = 0, linear = 0;
        EACH(i, 4) EACH(j, 4) constant += start[i] * form[i][j] * start[j];
        EACH(i, 4) linear += (form[0][i] + form[i][0]) * start[i];
        const float c0 = (float)constant, c1 = (float)linear, c2 = (float)form[0][0];
        for (int x = 0; x < count; x++) values[k][x] = (c2 * (float)x + c1) * (float)x + c0;
        if (!in->field) continue;
        const float *field = (k < 3 ? in->field : in->field_slope) + voxel;
        for (int x = 0; x < count; x++) values[k][x] += (float)in->direction[k] * field[x];
    }
}

TARGET void EXPORTED(warp_volume)(const warping *in) {
    const int64_t nx = in->shape[0], ny = in->shape[1], nz = in->shape[2];
    const int64_t row = nx + 2 * SPLINE_MARGIN, plane = row * (ny + 2 * SPLINE_MARGIN);
    const float *origin = fit_spline(in, row, plane);
    float source[4][WARP_RUN];
    int32_t above[3][WARP_RUN];
    for (int64_t line = 0; line < ny * nz; line++) {
        for (int64_t x = 0; x < nx; x += WARP_RUN) {
            const int count = nx - x < WARP_RUN ? (int)(nx - x) : WARP_RUN;
            const double start[4] = {(double)x, (double)(line % ny), (double)(line / ny), 1};
            evaluate_forms(in, start, line * nx + x, count, source);
            RANGE(axis, 0, 3) {
                const float end = (float)in->shape[axis] + 0.5f;
                for (int i = 0; i < count; i++) {
                    const float shifted = source[axis][i] + 1; /* so that it rounds downwards */
                    const int inside = (shifted >= 0.5f) & (shifted <= end);
                    const float at = inside ? shifted : 1;
                    source[3][i] = inside ? source[3][i] : NAN;
                    above[axis][i] = (int32_t)at, source[axis][i] = at - (float)(int32_t)at;
                }
            }
            float *out = in->volume + line * nx + x;
            for (int i = 0; i < count; i++) {
                const float *corner =
                    origin + (above[0][i] - 2) + (above[1][i] - 2) * row + (above[2][i] - 2) * plane;
                const taps in_y = spline_weights(source[1][i]), in_z = spline_weights(source[2][i]);
                taps sum = {0};
                EACH(z, 4) {
                    taps of_plane = {0};
                    EACH(y, 4) of_plane += in_y[y] * *(const taps *)(corner + z * plane + y * row);
                    sum += in_z[z] * of_plane;
                }
                sum *= spline_weights(source[0][i]);
                out[i] = ((sum[0] + sum[1]) + (sum[2] + sum[3])) * source[3][i];
            }
        }
    }
}
