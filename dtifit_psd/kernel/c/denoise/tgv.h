/* Chambolle-Pock steps for total generalised variation: the twin of denoise/tgv.py. The terms are
 * set out in denoise/tgv_problem.py. Here a vector holds one voxel's tensor, in single precision:
 * its isotropic part, five deviatoric ones and two zeros. */

typedef float channels __attribute__((vector_size(32), aligned(4)));

typedef struct {
    float isotropic, deviatoric;
} by_part;

typedef struct {
    const int32_t (*neighbours)[2][3]; /* ahead, then behind; a row of zeros for one outside */
    const float *reach;
    const by_part (*weights)[9], (*dual_steps)[9], (*primal_steps)[4];
    const channels *fit, (*gains)[6];
    channels (*primal)[4], (*leading)[4], (*dual)[9], *proximal;
    uint8_t *indefinite;
    double strength, floor, relaxation;
} tgv_field;

static const int TGV_PLANES[3][2] = {{0, 1}, {0, 2}, {1, 2}};

/* A macro, since not every instruction set can return so wide a vector. */
#define EACH_CHANNEL(part) \
    ((part).isotropic * (channels){1} + (part).deviatoric * (channels){0, 1, 1, 1, 1, 1})

/* The factor that brings a norm within its bound. */
INLINE float shrinkage(float norm, float bound) {
    float beyond = norm > bound ? norm : bound;
    return bound / (beyond + 1e-30f);
}

TARGET void EXPORTED(tgv_dual_step)(const tgv_field *field, int64_t first, int64_t end) {
    const float strength = (float)field->strength, relaxation = (float)field->relaxation;
    const float reach[3] = {field->reach[0], field->reach[1], field->reach[2]};
    channels(*const leading)[4] = field->leading;
    for (int64_t v = first; v < end; v++) {
        const int32_t *ahead = field->neighbours[v][0], *behind = field->neighbours[v][1];
        const channels u = leading[v][0], *w = leading[v] + 1;
        channels terms[9], *dual = field->dual[v];
        EACH(a, 3) {
            terms[a] = (leading[ahead[a]][0] - u) * reach[a] - w[a];
            terms[3 + a] = (w[a] - leading[behind[a]][1 + a]) * reach[a];
        }
        EACH(plane, 3) {
            const int a = TGV_PLANES[plane][0], b = TGV_PLANES[plane][1];
            terms[6 + plane] = (float)M_SQRT1_2 * ((leading[ahead[b]][1 + a] - w[a]) * reach[b] +
                                                   (leading[ahead[a]][1 + b] - w[b]) * reach[a]);
        }
        EACH(term, 9) {
            const by_part weight = field->weights[v][term];
            channels moved = dual[term] + EACH_CHANNEL(field->dual_steps[v][term]) * terms[term];
            channels square = moved * moved;
            float deviatoric = sqrtf((square[1] + square[2]) + (square[3] + square[4]) + square[5]);
            by_part kept = {shrinkage(fabsf(moved[0]), strength * weight.isotropic),
                            shrinkage(deviatoric, strength * weight.deviatoric)};
            dual[term] += relaxation * (moved * EACH_CHANNEL(kept) - dual[term]);
        }
    }
}

/* Whether a tensor less `floor` is definite. Its components are in BASIS, of fitting/tensors.py. */
INLINE int is_above_floor(const channels *tensor, double floor) {
    const double mean = (*tensor)[0] / sqrt(3) - floor, flattening = (*tensor)[2] / sqrt(6);
    const double split = (*tensor)[1] * M_SQRT1_2, xy = (*tensor)[3] * M_SQRT1_2;
    const double xz = (*tensor)[4] * M_SQRT1_2, yz = (*tensor)[5] * M_SQRT1_2;
    const double xx = mean + flattening + split, yy = mean + flattening - split;
    const double minor_y = xx * yy - xy * xy, minor_z = xx * (mean - 2 * flattening) - xz * xz;
    const double across = xx * yz - xy * xz;
    return xx > 0 && minor_y > 0 && minor_y * minor_z > across * across;
}

TARGET void EXPORTED(tgv_primal_step)(const tgv_field *field, int64_t first, int64_t end) {
    const float relaxation = (float)field->relaxation;
    const float reach[3] = {field->reach[0], field->reach[1], field->reach[2]};
    channels(*const dual)[9] = field->dual;
    for (int64_t v = first; v < end; v++) {
        const int32_t *ahead = field->neighbours[v][0], *behind = field->neighbours[v][1];
        channels descent[4] = {{0}}, moved[4], *primal = field->primal[v];
        EACH(a, 3) {
            descent[0] += (dual[v][a] - dual[behind[a]][a]) * reach[a];
            descent[1 + a] = dual[v][a] + (dual[ahead[a]][3 + a] - dual[v][3 + a]) * reach[a];
        }
        EACH(plane, 3) EACH(side, 2) {
            const int a = TGV_PLANES[plane][side], b = TGV_PLANES[plane][1 - side];
            const channels across = dual[v][6 + plane] - dual[behind[b]][6 + plane];
            descent[1 + a] += across * (reach[b] * (float)M_SQRT1_2);
        }
        EACH(i, 4) moved[i] = primal[i] + EACH_CHANNEL(field->primal_steps[v][i]) * descent[i];

        const channels from_fit = moved[0] - field->fit[v];
        channels kept = field->gains[v][0] * from_fit[0];
        SPAN(i, 1, 6) kept += field->gains[v][i] * from_fit[i];
        field->proximal[v] = moved[0] = field->fit[v] + kept;
        field->indefinite[v] = !is_above_floor(moved, field->floor);
        EACH(i, 4) {
            field->leading[v][i] = 2 * moved[i] - primal[i];
            primal[i] += relaxation * (moved[i] - primal[i]);
        }
    }
}

#undef EACH_CHANNEL
