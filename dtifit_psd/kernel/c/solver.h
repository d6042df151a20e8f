/* Minimise <X, MX>/2 - <C, X> over positive semi-definite X: the twin of solver/interior.py.
 * Each lane follows its own problem's central path, and takes a new problem when that ends. */
#include "packed.h"
#include "newton.h"
#include "cone.h"
#include "steps.h"
#include "problems.h"

enum { PREDICTOR_CORRECTOR_LIMIT = 60 };

/* The problems that are iterating. */
typedef struct {
    problem_group group;
    mask iterations;
    unsigned occupied; /* a bit for each lane */
    vec *spread;       /* for `factor_newton_alone` */
} running_paths;

INLINE void copy_lane(int count, const vec *from, int source, vec *to, int lane) {
    _Pragma("GCC unroll 6") for (int i = 0; i < count; i++) to[i][lane] = from[i][source];
}

/* Move a waiting problem to a free lane. */
INLINE void admit(int m, const batch *io, waiting_room *room, running_paths *paths) {
    const problem_group *from = &room->group;
    problem_group *to = &paths->group;
    const int size = size_of(m), source = first_lane(room->ready);
    const int lane = first_lane(~paths->occupied);
    if (io->operator_stride) copy_lane(size * size, from->operator, source, to->operator, lane);
    copy_lane(size, from->c, source, to->c, lane);
    copy_lane(size, from->unconstrained, source, to->unconstrained, lane);
    copy_lane(size, from->x, source, to->x, lane);
    copy_lane(size, from->s, source, to->s, lane);
    to->x_unit[lane] = from->x_unit[source];
    to->gap_unit[lane] = from->gap_unit[source];
    to->inverse_trace[lane] = from->inverse_trace[source];
    to->fixed_goal[lane] = from->fixed_goal[source];
    to->index[lane] = from->index[source];
    paths->iterations[lane] = io->iterations[from->index[source]];
    paths->occupied |= 1u << lane;
    room->ready &= ~(1u << source);
}

/* Take one step in every lane. Returns the lanes that have met their goal or cannot go on. */
INLINE unsigned advance(int m, const pass *job, int use_short_step, running_paths *paths) {
    const settings *set = job->set;
    const vec *operator = paths->group.operator;
    vec *x = paths->group.x, *s = paths->group.s;
    vec product[MAX_SIZE], dx[MAX_SIZE], ds[MAX_SIZE], next_x[MAX_SIZE], next_s[MAX_SIZE];
    vec local[36], *lu = m == 3 ? local : job->scratch; /* a local array can stay in registers */
    cone_jordan(m, x, s, product);
    factor_newton(m, paths->occupied, operator, x, s, paths->spread, lu);
    vec length = use_short_step
        ? short_step(m, operator, lu, product, set->gamma, set->sigma, dx, ds)
        : predictor_corrector(m, operator, lu, product, x, s, dx, ds);
    EACH_COORDINATE(i, m) next_x[i] = x[i] + length * dx[i], next_s[i] = s[i] + length * ds[i];
    vec gap = cone_dot(m, next_x, next_s);
    mask inside = cone_contains(m, next_x) & cone_contains(m, next_s) & (gap > 0);
    /* A branch rather than a blend, so that the next step need not wait for these tests. */
    if (__builtin_expect(paths->occupied & lane_bits(~inside), 0)) {
        EACH_COORDINATE(i, m) {
            next_x[i] = choose(inside, next_x[i], x[i]);
            next_s[i] = choose(inside, next_s[i], s[i]);
        }
    }
    mask short_of_goal = is_short_of_goal(m, set, &paths->group, gap, next_s);
    EACH_COORDINATE(i, m) x[i] = next_x[i], s[i] = next_s[i];
    paths->iterations -= inside; /* true is -1 */
    return paths->occupied & ~lane_bits(inside & short_of_goal & (paths->iterations < job->limit));
}

/* Take steps until a problem ends, and return the lanes of those that have. */
INLINE unsigned follow(int m, const pass *job, int use_short_step, running_paths *paths) {
    for (;;) {
        unsigned ended = advance(m, job, use_short_step, paths);
        if (ended) return ended;
    }
}

/* <X, S>, with a charge for the drift of S from MX - C. A bound on the charge nearly always shows
 * it to be negligible, which saves keeping M's factors. */
INLINE vec certified_gap(int m, const problem_group *group, unsigned wanted, vec *scratch) {
    vec drift[MAX_SIZE], gap = cone_dot(m, group->x, group->s);
    cone_apply(m, group->operator, group->x, drift);
    EACH_COORDINATE(i, m) drift[i] -= group->c[i] + group->s[i];
    vec charge = 0.5 * group->inverse_trace * cone_dot(m, drift, drift);
    mask matters = charge > 1e-4 * gap;
    if (wanted & lane_bits(matters)) {
        factor_operator(m, group->operator, scratch);
        charge = choose(matters, 0.5 * operator_inverse_form(m, scratch, drift), charge);
    }
    return gap + charge;
}

/* Write the answers of the lanes that have ended. A restart's stands only if it is the better. */
INLINE void retire(int m, const pass *job, unsigned ended, running_paths *paths) {
    const batch *io = job->io;
    const settings *set = job->set;
    const problem_group *group = &paths->group;
    vec gap = certified_gap(m, group, ended, job->scratch);
    mask certified = gap <= (has_relative_stop(set) ? splat(set->tol) : group->fixed_goal);
    paths->occupied &= ~ended;
    FOR_LANES_IN(ended) {
        const int64_t n = group->index[lane];
        io->iterations[n] = (int32_t)paths->iterations[lane];
        int success = job->restarting ? RESTARTED : CONVERGED;
        int failure = io->iterations[n] >= set->max_iter ? ITERATION_LIMIT : STALLED;
        io->outcome[n] = (uint8_t)(certified[lane] ? success : failure);
        if (!job->restarting || certified[lane] || gap[lane] * group->gap_unit[lane] < io->gap[n]) {
            write_answer(m, io, group, lane, group->x, gap[lane]);
        }
    }
}

/* Each stage is compiled twice from its one source: for m = 3, and for any other m. */
#define FOR_ORDER(stage, m, ...) ((m) == 3 ? stage(3, __VA_ARGS__) : stage(m, __VA_ARGS__))

FUNCTION void free_lanes(const pass *job, unsigned ended, running_paths *paths) {
    FOR_ORDER(retire, job->m, job, ended, paths);
}

FUNCTION void fill_room(const pass *job, waiting_room *room) {
    unsigned filled = FOR_ORDER(load_hard_problems, job->m, job, room);
    unsigned finished = filled ? FOR_ORDER(start_problems, job->m, job, filled, room) : 0;
    if (!finished) return;
    running_paths unmoved = {.group = room->group};
    EACH_LANE unmoved.iterations[lane] = job->io->iterations[room->group.index[lane]];
    free_lanes(job, finished, &unmoved);
}

FUNCTION unsigned follow_by_short_steps(const pass *job, running_paths *paths) {
    return FOR_ORDER(follow, job->m, job, 1, paths);
}

FUNCTION unsigned follow_by_predictor_corrector(const pass *job, running_paths *paths) {
    return FOR_ORDER(follow, job->m, job, 0, paths);
}

/* In vectors: scratch, the centre, an operator and four matrices for each of the two groups, the
 * spread matrix, and what `jordan_times` reads beyond it. */
INLINE size_t solver_memory(int m) {
    const int size = size_of(m);
    return size * size + size + 2 * (size * size + 4 * size) + size * SPREAD_WIDTH(size) + STRIP;
}

/* Returns the memory that is left. */
INLINE vec *place_group(int size, problem_group *group, vec *memory) {
    group->operator = memory, group->c = memory + size * size;
    group->unconstrained = group->c + size;
    group->x = group->c + 2 * size, group->s = group->c + 3 * size;
    return group->s + size;
}

FUNCTION void run_pass(const pass *job) {
    const int size = size_of(job->m), use_short_step = job->set->short_step || job->restarting;
    waiting_room room = {.factor = job->scratch, .centre = job->scratch + size * size};
    running_paths paths = {0};
    vec *memory = place_group(size, &room.group, room.centre + size);
    paths.spread = place_group(size, &paths.group, memory);
    if (job->io->operator_stride == 0) { /* one copy serves all, so there is room for its factors */
        room.factor = paths.group.operator;
        paths.group.operator = room.group.operator;
    }
    for (;;) {
        while (paths.occupied != ALL_LANES && has_problems(job, &room)) {
            if (room.ready) FOR_ORDER(admit, job->m, job->io, &room, &paths);
            else fill_room(job, &room);
        }
        if (!paths.occupied) return;
        unsigned ended = use_short_step ? follow_by_short_steps(job, &paths)
                                        : follow_by_predictor_corrector(job, &paths);
        free_lanes(job, ended, &paths);
    }
}

/* Solve `count` problems of an order from 1 to MAX_ORDER: one pass by the chosen rule, and a second
 * by short steps for what the first did not certify. Returns 0, or 1 if memory ran out. */
TARGET int EXPORTED(solve)(int m, int64_t count, const batch *io, const settings *set) {
    const size_t bytes = solver_memory(m) * sizeof(vec);
    vec *memory = aligned_alloc(sizeof(vec), bytes);
    if (!memory) return 1;
    memset(memory, 0, bytes); /* idle lanes compute too, and subnormal leftovers would be slow */
    pass job = {m, .limit = set->max_iter, .count = count, .io = io, .set = set, .scratch = memory};
    if (!set->short_step) {
        int patience = set->restart_after ? set->restart_after : PREDICTOR_CORRECTOR_LIMIT;
        if (patience < job.limit) job.limit = patience;
        run_pass(&job);
        job.restarting = 1, job.limit = set->max_iter;
    }
    run_pass(&job);
    free(memory);
    return 0;
}
