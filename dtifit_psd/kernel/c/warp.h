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

enum { SPLINE_MARGIN = 2, ROWS_AT_ONCE = 8, WARP_RUN = 128 };
enum { STRIP_VOXELS = 2 * LANES }; /* voxels along x that one vector holds */
typedef float strip __attribute__((vector_size(4 * STRIP_VOXELS), aligned(4), may_alias));
typedef int32_t whole_strip __attribute__((vector_size(4 * STRIP_VOXELS), aligned(4), may_alias));

typedef struct {
    int64_t shape[3];
    const double (*forms)[4][4]; /* the source's x, y and z, and the Jacobian */
    const double *direction;     /* (4): what a unit of `field` adds to each, or of its slope */
    const float *field, *field_slope; /* NULL, or one value a voxel */
    float *volume;                    /* replaced by the result */
    float *spline;                    /* room for the volume, its margins and a further strip */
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
INLINE void spline_weights(const float *beyond, strip weights[4]) {
    const strip t = *(const strip *)beyond, u = 1 - t;
    weights[0] = u * u * u * (1 / 6.f), weights[1] = 2 / 3.f - t * t * (1 - t * 0.5f);
    weights[3] = t * t * t * (1 / 6.f), weights[2] = 2 / 3.f - u * u * (1 - u * 0.5f);
}

/* The spline at a strip of points, whose 4 x 4 x 4 coefficients start at successive voxels from
 * `corner` on. x, y and z are how far each point lies beyond the second along that axis. */
INLINE strip spline_at(const float *corner, int64_t row, int64_t plane, const float *x,
                       const float *y, const float *z) {
    strip in_x[4], in_y[4], in_z[4], sum = {0};
    spline_weights(x, in_x), spline_weights(y, in_y), spline_weights(z, in_z);
    EACH(k, 4) {
        strip of_plane = {0};
        EACH(j, 4) {
            strip of_row = {0};
            EACH(i, 4) of_row += in_x[i] * *(const strip *)(corner + k * plane + j * row + i);
            of_plane += in_y[j] * of_row;
        }
        sum += in_z[k] * of_plane;
    }
    return sum;
}

/* The forms at a run of voxels along x, of which the first is numbered `voxel`. */
INLINE void evaluate_forms(const warping *in, const double start[4], int64_t voxel, int count,
                           float values[4][WARP_RUN + STRIP_VOXELS]) {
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

/* Split a strip of coordinates on an axis of `length` voxels into the voxel above each and, in
 * place, how far it lies beyond the one below. Outside the image, the Jacobian becomes NaN. */
INLINE void locate_strip(float *at, int64_t length, int32_t *above, float *jacobian) {
    const strip zero = {0};
    strip shifted = *(strip *)at + 1; /* so that it rounds downwards */
    const whole_strip inside = (shifted >= 0.5f) & (shifted <= (float)length + 0.5f);
    shifted = (strip)((inside & (whole_strip)shifted) | (~inside & (whole_strip)(zero + 1)));
    *(whole_strip *)jacobian |= ~inside; /* every bit set is a NaN */
    *(whole_strip *)above = __builtin_convertvector(shifted, whole_strip);
    *(strip *)at = shifted - __builtin_convertvector(*(whole_strip *)above, strip);
}

TARGET void EXPORTED(warp_volume)(const warping *in) {
    const int64_t nx = in->shape[0], ny = in->shape[1], nz = in->shape[2];
    const int64_t row = nx + 2 * SPLINE_MARGIN, plane = row * (ny + 2 * SPLINE_MARGIN);
    const float *origin = fit_spline(in, row, plane) - 2 * (1 + row + plane);
    float source[4][WARP_RUN + STRIP_VOXELS] = {{0}}, values[WARP_RUN + STRIP_VOXELS];
    int32_t above[3][WARP_RUN];
    int64_t corners[WARP_RUN];
    for (int64_t line = 0; line < ny * nz; line++) {
        for (int64_t x = 0; x < nx; x += WARP_RUN) {
            const int count = nx - x < WARP_RUN ? (int)(nx - x) : WARP_RUN;
            const double start[4] = {(double)x, (double)(line % ny), (double)(line / ny), 1};
            evaluate_forms(in, start, line * nx + x, count, source);
            for (int i = 0; i < count; i += STRIP_VOXELS) EACH(axis, 3) {
                locate_strip(source[axis] + i, in->shape[axis], above[axis] + i, source[3] + i);
            }
            for (int i = 0; i < count; i++) {
                corners[i] = above[0][i] + above[1][i] * row + above[2][i] * plane;
            }
            /* Under a small warp, successive voxels mostly have successive sources. A strip is
             * right as far as they do, and the next one starts there. */
            for (int i = 0; i < count;) {
                const int first = i, end = i + STRIP_VOXELS < count ? i + STRIP_VOXELS : count;
                *(strip *)(values + i) = spline_at(origin + corners[i], row, plane, source[0] + i,
                                                   source[1] + i, source[2] + i);
                while (++i < end && corners[i] == corners[first] + (i - first)) {}
            }
            float *out = in->volume + line * nx + x;
            for (int i = 0; i < count; i++) out[i] = values[i] * source[3][i];
        }
    }
}
