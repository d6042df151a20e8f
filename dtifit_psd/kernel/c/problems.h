/* The solver's input and output: scale problems, answer those that need no iteration, and give the
 * others their start. The twin of solver/interior.py, where the constants are explained. */

enum { POSITIVE, ZERO, CONVERGED, RESTARTED, ITERATION_LIMIT, STALLED, NO_START, BAD_OPERATOR };

typedef struct {
    double gamma, sigma, tol, mu_target, decrease; /* the last two are 0 when unused */
    int32_t max_iter, short_step;
    int32_t restart_after; /* iterations of predictor-corrector; 0 for the usual number */
} settings;

typedef struct {
    const double *operators, *targets; /* (count or 1, size, size) and (count, size) */
    int64_t operator_stride;           /* 0 for one operator that all share */
    double *x, *gap;
    int32_t *iterations;
    uint8_t *outcome;
} batch;

/* What one pass over a batch works from. */
typedef struct {
    int m, limit;   /* the matrices' order, and the iterations allowed */
    int restarting; /* it takes up only what an earlier pass did not certify */
    int64_t count;
    const batch *io;
    const settings *set;
    vec *scratch; /* room for an operator */
} pass;

/* A problem in each lane, scaled so that M has mean eigenvalue 1 and <unconstrained, C> = 1. */
typedef struct {
    vec *operator, *c, *unconstrained, *x, *s;
    vec x_unit, gap_unit, inverse_trace, fixed_goal;
    mask index; /* in the batch */
} problem_group;

/* Where the problems wait for a free lane. */
typedef struct {
    problem_group group;
    vec *factor, *centre; /* of the group's operators */
    vec per_mean;         /* what the operators were scaled by */
    mask valid;           /* the operator is usable */
    unsigned ready;       /* a bit for each lane whose problem has its start, and is not taken */
    int has_shared_operator, has_shared_centre;
    int64_t next, backlog[2 * LANES]; /* the first unread problem, and those found to be hard */
    int backlog_length;
} waiting_room;

INLINE int has_relative_stop(const settings *set) {
    return !(set->mu_target > 0 || set->decrease > 0);
}

INLINE int has_problems(const pass *job, const waiting_room *room) {
    return room->ready || room->backlog_length || room->next < job->count;
}

INLINE mask is_short_of_goal(int m, const settings *set, const problem_group *group, vec gap,
                             const vec *s) {
    if (!has_relative_stop(set)) return gap >= group->fixed_goal;
    if (!any(gap < set->tol)) return ~(mask){0};
    vec squared_distance = gap - cone_dot(m, group->unconstrained, s);
    return gap >= set->tol * root(smaller(larger(squared_distance, splat(1e-6)), splat(1)));
}

/* The value at `offset` in each lane's own array. */
INLINE vec gather(const double *const *arrays, int offset) {
    vec value;
    EACH(lane, LANES) value[lane] = arrays[lane][offset];
    return value;
}

INLINE void load_operators(int m, const batch *io, waiting_room *room) {
    const int size = size_of(m);
    const double *given[LANES];
    vec *operator = room->group.operator, sum = splat(0), asymmetry = splat(0);
    EACH_LANE given[lane] = io->operators + room->group.index[lane] * io->operator_stride;
    RANGE(i, 0, size * size) operator[i] = gather(given, i);
    EACH_COORDINATE(i, m) sum += operator[i * size + i] * (1. / size);
    const vec mean = sum, per_mean = 1 / mean;
    EACH_COORDINATE(i, m) for (int j = 0; j <= i; j++) {
        vec below = operator[i * size + j], above = operator[j * size + i];
        operator[i * size + j] = operator[j * size + i] = (below + above) * 0.5 * per_mean;
        asymmetry = larger(magnitude(below - above), asymmetry);
    }
    mask definite = factor_operator(m, operator, room->factor) & (mean > 0);
    room->group.inverse_trace = operator_inverse_trace(m, room->factor);
    room->valid = definite & (asymmetry <= 1e-6 * mean) & (room->group.inverse_trace < 1e13);
    room->per_mean = per_mean;
}

/* Load the problems that `room->group.index` names. */
INLINE void load_problems(int m, const batch *io, waiting_room *room) {
    if (!room->has_shared_operator) load_operators(m, io, room);
    room->has_shared_operator = io->operator_stride == 0;

    problem_group *group = &room->group;
    const double *given[LANES];
    vec c[MAX_SIZE], unconstrained[MAX_SIZE], peak = splat(0x1p-1000);
    EACH_LANE given[lane] = io->targets + group->index[lane] * size_of(m);
    EACH_COORDINATE(i, m) c[i] = gather(given, i), peak = larger(magnitude(c[i]), peak);
    vec per_peak = 1 / peak;
    EACH_COORDINATE(i, m) unconstrained[i] = c[i] *= per_peak;
    solve_operator(m, room->factor, unconstrained);
    vec norm = root(larger(cone_dot(m, unconstrained, c), splat(0x1p-1000))), per_norm = 1 / norm;
    EACH_COORDINATE(i, m) {
        group->unconstrained[i] = unconstrained[i] * per_norm, group->c[i] = c[i] * per_norm;
    }
    group->x_unit = peak * norm * room->per_mean;
    group->gap_unit = group->x_unit * peak * norm;
}

/* Write one lane's answer, in the caller's units. `x` is NULL for the zero matrix. */
INLINE void write_answer(int m, const batch *io, const problem_group *group, int lane, const vec *x,
                         double gap) {
    const int64_t n = group->index[lane];
    const double unit = group->x_unit[lane];
    double *out = io->x + n * size_of(m);
    if (x) EACH_COORDINATE(i, m) out[i] = x[i][lane] * unit;
    else EACH_COORDINATE(i, m) out[i] = 0;
    io->gap[n] = gap ? gap * group->gap_unit[lane] : 0;
}

/* Answer the problems that need no iteration, and return which lanes do need it. */
INLINE unsigned answer_directly(int m, const batch *io, const waiting_room *room) {
    const problem_group *group = &room->group;
    vec slack[MAX_SIZE];
    EACH_COORDINATE(i, m) slack[i] = -group->c[i];
    vec norm = root(cone_dot(m, slack, slack));
    cone_add_identity(m, slack, 1e-14 * norm);
    mask positive = room->valid & cone_contains(m, group->unconstrained);
    mask hard = room->valid & ~positive & ~cone_contains(m, slack) & (norm != 0);
    EACH_LANE io->iterations[group->index[lane]] = 0;
    FOR_LANES_IN(lane_bits(~hard)) {
        int outcome = !room->valid[lane] ? BAD_OPERATOR : positive[lane] ? POSITIVE : ZERO;
        io->outcome[group->index[lane]] = (uint8_t)outcome;
        write_answer(m, io, group, lane, positive[lane] ? group->unconstrained : NULL, 0);
    }
    return lane_bits(hard);
}

INLINE void list_restarts(const pass *job, waiting_room *room) {
    for (; room->next < job->count && room->backlog_length < LANES; room->next++) {
        if (job->io->outcome[room->next] != STALLED) continue;
        room->backlog[room->backlog_length++] = room->next;
    }
}

/* Ask for the next group's operators at m = 3, where waiting for them would rival solving. */
INLINE void prefetch_operators(const pass *job, int64_t first) {
    const double *operators = job->io->operators + first * job->io->operator_stride;
    const int values = lanes_left(first, job->count) * (int)job->io->operator_stride;
    for (int i = 0; i < values; i += 8) __builtin_prefetch(operators + i);
}

/* Load a group of problems that need iterations, and return the lanes that they fill. Where only
 * some of a group do, they join the backlog, so that no lane seeks a start in vain. */
INLINE unsigned load_hard_problems(int m, const pass *job, waiting_room *room) {
    if (job->restarting) list_restarts(job, room);
    for (;;) {
        int from_backlog = room->backlog_length >= LANES || room->next == job->count;
        int used = from_backlog ? lanes_left(0, room->backlog_length)
                                : lanes_left(room->next, job->count);
        if (!used) return 0;
        const unsigned filled = (1u << used) - 1;
        if (from_backlog) room->backlog_length -= used;
        EACH_LANE {
            int offset = lane < used ? lane : 0;
            room->group.index[lane] = from_backlog ? room->backlog[room->backlog_length + offset]
                                                   : room->next + offset;
        }
        load_problems(m, job->io, room);
        if (from_backlog) return filled;
        room->next += used;
        if (m == 3) prefetch_operators(job, room->next);
        unsigned hard = filled & answer_directly(m, job->io, room);
        if (hard == filled) return filled;
        FOR_LANES_IN(hard) room->backlog[room->backlog_length++] = room->group.index[lane];
    }
}

/* Give the problems in the `filled` lanes their starts. Those that must take a step become ready;
 * it returns those that meet their goal as they start. */
INLINE unsigned start_problems(int m, const pass *job, unsigned filled, waiting_room *room) {
    const settings *set = job->set;
    problem_group *group = &room->group;
    if (!room->has_shared_centre) {
        analytic_centre(m, group->operator, set->gamma, job->scratch, room->centre);
    }
    room->has_shared_centre = job->io->operator_stride == 0;
    central_start(m, group->operator, room->centre, group->unconstrained, set->gamma, group->x,
                  group->s);
    vec gap = cone_dot(m, group->x, group->s);
    group->fixed_goal = larger(m * set->mu_target / group->gap_unit, set->decrease * gap);
    unsigned started = lane_bits(cone_contains(m, group->x) & cone_contains(m, group->s));
    FOR_LANES_IN(filled & ~started) {
        job->io->outcome[group->index[lane]] = NO_START;
        write_answer(m, job->io, group, lane, NULL, 0.5);
    }
    room->ready = filled & started & lane_bits(is_short_of_goal(m, set, group, gap, group->s));
    return filled & started & ~room->ready;
}
