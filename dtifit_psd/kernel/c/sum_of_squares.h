/* Weighted projection onto non-negative forms.
 * The twin, interior.py under models/, explains the method and its symbols. */
#include "sum_of_squares/forms.h"

enum { UNKNOWNS = 21, MOST_FORMS = 4, MOST_TERMS = 3 * QUARTIC_TERMS + QUADRATIC_TERMS };
enum { PREDICTOR_HALVINGS = 3, CORRECTOR_HALVINGS = 5, MOST_HALVINGS = 12 };
static const double FIRST_MOVE = 0.06, FIRST_GAP = 1e-3;

typedef struct {
    int64_t count, terms, max_iter; /* `terms` is 15 for one form, 36 for three or 51 for four */
    int64_t to_forms_step;          /* from one problem's B to the next; 0 if they share it */
    double absolute, relative;
    const int64_t *which;      /* (count): each problem's operator */
    const double *operators;   /* (any, 21, 21): M */
    const double *to_forms;    /* (count or 1, terms, 21): B */
    const double *forms;       /* (count, terms): q */
    double *move;              /* (count, 21) */
    double *moments, *squares; /* (count, terms) */
    int32_t *iterations;
} form_batch;

typedef struct {
    int row, column;
    vec value;
} matrix_entry;

typedef struct {
    int terms, form_count, rows;                     /* `rows` is the sum of the forms' orders */
    int entry_count;                                 /* of B, which is mostly zero */
    matrix_entry entries[MOST_TERMS * UNKNOWNS];
    form forms[MOST_FORMS];
    vec move[UNKNOWNS];
    vec unmoved[MOST_TERMS], moved[MOST_TERMS];      /* q, and q + B move */
    vec moments[MOST_TERMS], squares[MOST_TERMS];    /* y, and the coefficients of X */
    vec response[MOST_TERMS * UNKNOWNS];         /* B M^-1 */
    vec quadratic[MOST_TERMS * MOST_TERMS];          /* Q */
    vec system[MOST_TERMS * MOST_TERMS];
} form_problem;

#define EACH_FORM(f, p) for (form *f = (p)->forms; f < (p)->forms + (p)->form_count; f++)
#define EACH_ENTRY(e, p) \
    for (const matrix_entry *e = (p)->entries; e < (p)->entries + (p)->entry_count; e++)

/* out = B A, where A has 21 rows, and its entry (i, j) is a[i * row_step + j * column_step]. */
INLINE void apply_to_forms(const form_problem *p, int columns, const vec *a, int row_step,
                           int column_step, vec *out) {
    RANGE(i, 0, p->terms * columns) out[i] = splat(0);
    EACH_ENTRY(e, p) RANGE(j, 0, columns) {
        out[e->row * columns + j] += e->value * a[e->column * row_step + j * column_step];
    }
}

/* move = M^-1 B' moments, and what it adds to the forms. */
FUNCTION void respond(const form_problem *p, const vec *moments, vec *move, vec *added) {
    enum { GROUP = 7 }; /* sums held in registers at a time */
    for (int first = 0; first < UNKNOWNS; first += GROUP) {
        vec sums[GROUP] = {0};
        RANGE(a, 0, p->terms) {
            EACH(i, GROUP) sums[i] += moments[a] * p->response[a * UNKNOWNS + first + i];
        }
        EACH(i, GROUP) move[first + i] = sums[i];
    }
    apply_to_forms(p, 1, move, 1, 0, added);
}

/* Reads the problems from `first` on, and forms Q. Spare lanes repeat the first problem. */
FUNCTION void pose_forms(const form_batch *batch, int64_t first, int used, form_problem *p) {
    enum { N = UNKNOWNS };
    vec *operator = p->quadratic, *whitening = p->system; /* neither is in use yet */
    const double *from[LANES];
    EACH_LANE {
        int64_t at = first + (lane < used ? lane : 0);
        from[lane] = batch->operators + batch->which[at] * N * N;
        RANGE(a, 0, p->terms) p->unmoved[a][lane] = batch->forms[at * p->terms + a];
        const double *own = batch->to_forms + at * batch->to_forms_step;
        if (first && !batch->to_forms_step) continue;
        RANGE(k, 0, p->entry_count) {
            p->entries[k].value[lane] = own[p->entries[k].row * N + p->entries[k].column];
        }
    }
    RANGE(i, 0, N) RANGE(j, 0, i + 1) {
        vec entry = {0};
        EACH(lane, LANES) entry[lane] = from[lane][i * N + j];
        operator[i * N + j] = entry;
    }
    whitening_matrix(N, operator, whitening);
    inverse_from_whitening(N, whitening, operator);
    apply_to_forms(p, N, operator, N, 1, p->response);
    apply_to_forms(p, p->terms, p->response, 1, N, p->quadratic);
}

/* A point with XY a multiple of the identity. */
FUNCTION void start_forms(form_problem *p) {
    EACH_FORM(f, p) {
        const double *sphere = f->order == 6 ? QUARTIC_SPHERE : QUADRATIC_SPHERE;
        const vec *block = p->quadratic + f->first * p->terms + f->first;
        int terms = terms_of(f->order);
        vec length = splat(0);
        RANGE(a, 0, terms) if (sphere[a] != 0) {
            RANGE(b, 0, terms) length += sphere[a] * sphere[b] * block[a * p->terms + b];
        }
        vec scale = FIRST_MOVE / root(length);
        RANGE(a, 0, terms) p->moments[f->first + a] = scale * sphere[a];
        invert_moments(f, p->moments);
        RANGE(i, 0, f->order * f->order) f->gram[i] = FIRST_GAP * f->inverse[i];
    }
    respond(p, p->moments, p->move, p->moved);
    RANGE(a, 0, p->terms) p->moved[a] += p->unmoved[a];
}

/* A long step, below 1, that goes at most `share` of the way to the boundary. The bisection
 * goes beyond `halvings` only where it has found no step at all. */
FUNCTION vec form_step_length(form_problem *p, const vec *d_moments, vec share, int halvings,
                              mask live) {
    vec position = splat(0), step = splat(0), stretch = 1 / share;
    double width = 1;
    RANGE(halving, 0, MOST_HALVINGS) {
        mask inside = halving < halvings ? live : live & (step == 0);
        if (!any(inside)) break;
        vec middle = position + (width *= 0.5), trial = middle * middle * (3 - 2 * middle);
        EACH_FORM(f, p) inside &= stays_inside(f, p->moments, d_moments, trial * stretch);
        position = choose(inside, middle, position), step = choose(inside, trial, step);
    }
    return step;
}

/* `solve_factored` for the one quartic of most voxels, with the unknowns in registers. */
INLINE void solve_for_quartic(const vec *restrict factor, vec *restrict right) {
    enum { N = QUARTIC_TERMS };
    vec x[N];
    EACH_TERM(i, 6) x[i] = right[i];
    EACH_TERM(j, 6) SPAN(i, j + 1, N) x[i] -= factor[i * N + j] * x[j];
    EACH_TERM(i, 6) x[i] *= factor[i * N + i];
    EACH(back, N - 1) {
        int i = N - 1 - back;
        EACH(j, i) x[j] -= factor[i * N + j] * x[i];
    }
    EACH_TERM(i, 6) right[i] = x[i];
}

/* Solves for dy and each dX. `d_moments` comes in as the coefficients of the targets. */
FUNCTION void form_direction(form_problem *p, vec *d_moments) {
    RANGE(a, 0, p->terms) d_moments[a] -= p->moved[a];
    if (p->form_count == 1) solve_for_quartic(p->system, d_moments);
    else solve_factored(p->terms, p->system, d_moments);
    EACH_FORM(f, p) find_change(f, d_moments);
}

INLINE void step_where(mask live, int length, vec step, const vec *change, vec *values) {
    RANGE(i, 0, length) values[i] = choose(live, values[i] + step * change[i], values[i]);
}

/* One step of the predictor-corrector in the live lanes. Returns those that moved. */
FUNCTION mask advance_forms(form_problem *p, vec gap, mask live) {
    const int n = p->terms;
    vec d_moments[MOST_TERMS], d_squares[MOST_TERMS];
    RANGE(a, 0, n) RANGE(b, 0, a + 1) p->system[a * n + b] = p->quadratic[a * n + b];
    EACH_FORM(f, p) {
        invert_moments(f, p->moments);
        add_curvature(f, n, p->system);
        memset(f->target, 0, sizeof f->target);
    }
    live &= factor_ldl(n, p->system);

    RANGE(a, 0, n) d_moments[a] = splat(0);
    form_direction(p, d_moments);
    vec reach = form_step_length(p, d_moments, splat(1), PREDICTOR_HALVINGS, live);
    vec predicted = splat(0);
    EACH_FORM(f, p) expand_form(f, f->change, d_squares);
    RANGE(a, 0, n) {
        vec moment = p->moments[a] + reach * d_moments[a];
        predicted += moment * (p->squares[a] + reach * d_squares[a]);
    }
    vec ratio = smaller(predicted / gap, splat(1));
    EACH_FORM(f, p) aim_corrector(f, ratio * ratio * gap / (double)p->rows, d_moments);
    form_direction(p, d_moments);

    /* Products with Y^-1 lose digits near the optimum, so the linear equation is restored. */
    vec d_move[UNKNOWNS], d_moved[MOST_TERMS];
    respond(p, d_moments, d_move, d_moved);
    RANGE(a, 0, n) d_squares[a] = p->moved[a] + d_moved[a] - p->squares[a];
    EACH_FORM(f, p) match_change(f, d_squares);
    vec step = form_step_length(p, d_moments, 0.9 + 0.09 * reach, CORRECTOR_HALVINGS, live);

    live &= step > 0;
    step_where(live, n, step, d_moments, p->moments);
    step_where(live, n, step, d_moved, p->moved);
    step_where(live, UNKNOWNS, step, d_move, p->move);
    EACH_FORM(f, p) step_where(live, f->order * f->order, step, f->change, f->gram);
    return live;
}

/* Iterates until every lane has ended, and returns each one's count of steps. */
FUNCTION mask follow_forms(const form_batch *batch, form_problem *p) {
    mask live = ~(mask){0}, feasible = {0}, iterations = {0};
    for (int64_t steps = 0;; steps++) {
        /* The Gram matrices may come to show that the forms were sums of squares all along. */
        mask proved = live;
        EACH_FORM(f, p) {
            proved &= proves_positive(f, p->unmoved);
            expand_form(f, f->gram, p->squares);
        }
        feasible |= proved;
        vec gap = splat(0), residual = splat(0), size = splat(0), distance = splat(0);
        RANGE(a, 0, p->terms) {
            gap += p->moments[a] * p->squares[a];
            residual += magnitude(p->moved[a] - p->squares[a]);
            size += magnitude(p->moments[a]);
            distance += p->moments[a] * (p->moved[a] - p->unmoved[a]);
        }
        vec allowed = larger(batch->relative * distance, splat(batch->absolute));
        live &= ~proved & (gap + residual * size > allowed);
        if (!any(live) || steps == batch->max_iter) break;
        live = advance_forms(p, gap, live);
        iterations -= live; /* true is -1 */
    }
    RANGE(a, 0, p->terms) p->moments[a] = choose(feasible, splat(0), p->moments[a]);
    RANGE(i, 0, UNKNOWNS) p->move[i] = choose(feasible, splat(0), p->move[i]);
    return iterations;
}

INLINE void store_rows(double *to, int length, int used, const vec *values) {
    RANGE(lane, 0, used) RANGE(i, 0, length) to[lane * length + i] = values[i][lane];
}

/* Returns 0, or 1 if memory ran out. */
TARGET int EXPORTED(project_forms)(const form_batch *batch) {
    form_problem *p = aligned_alloc(sizeof(vec), sizeof *p);
    if (!p) return 1;
    const int n = p->terms = (int)batch->terms;
    p->form_count = p->rows = p->entry_count = 0;
    for (int term = 0; term < n; p->form_count++) {
        form *f = p->forms + p->form_count;
        f->first = term, f->order = p->form_count == 2 ? 3 : 6;
        p->rows += f->order, term += terms_of(f->order);
    }
    RANGE(a, 0, n) RANGE(i, 0, UNKNOWNS) {
        int is_used = 0;
        RANGE(k, 0, batch->to_forms_step ? (int)batch->count : 1) {
            is_used |= batch->to_forms[k * batch->to_forms_step + a * UNKNOWNS + i] != 0;
        }
        if (is_used) p->entries[p->entry_count++] = (matrix_entry){a, i, {0}};
    }
    for (int64_t first = 0; first < batch->count; first += LANES) {
        int used = lanes_left(first, batch->count);
        pose_forms(batch, first, used, p);
        start_forms(p);
        mask iterations = follow_forms(batch, p);
        store_rows(batch->move + first * UNKNOWNS, UNKNOWNS, used, p->move);
        store_rows(batch->moments + first * n, n, used, p->moments);
        store_rows(batch->squares + first * n, n, used, p->squares);
        RANGE(lane, 0, used) batch->iterations[first + lane] = (int32_t)iterations[lane];
    }
    free(p);
    return 0;
}
