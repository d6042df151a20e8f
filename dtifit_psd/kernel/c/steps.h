/* The start and the two step rules: the twins of solver/start.py and solver/steps.py. */

enum { CENTRING_LIMIT = 200 };

/* Damped Newton towards the D with MD = D^-1. `scratch` has room for an operator. */
INLINE void analytic_centre(int m, const vec *operator, double gamma, vec *scratch,
                            vec *restrict d) {
    const double tolerance = gamma < 0.2 ? gamma / 4 : 0.05;
    vec md[MAX_SIZE], error[MAX_SIZE], inverse[MAX_SIZE], descent[MAX_SIZE], step[MAX_SIZE];
    vec local[36], *hessian = m == 3 ? local : scratch; /* a local array can stay in registers */
    EACH_COORDINATE(i, m) md[i] = cone_trace(m, operator + size_of(m) * i), d[i] = splat(0);
    cone_add_identity(m, d, root((double)m / cone_trace(m, md)));
    for (int count = 0; count < CENTRING_LIMIT; count++) {
        cone_apply(m, operator, d, md);
        cone_jordan(m, d, md, error);
        cone_add_identity(m, error, splat(-1));
        mask moving = cone_dot(m, error, error) > tolerance * tolerance;
        if (!any(moving)) break;

        cone_invert(m, d, inverse);
        factor_centring(m, operator, inverse, hessian);
        EACH_COORDINATE(i, m) step[i] = descent[i] = inverse[i] - md[i];
        solve_operator(m, hessian, step);
        vec decrement = root(cone_dot(m, step, descent));
        vec length = 1 / larger(decrement + 0.2, splat(1));
        EACH_COORDINATE(i, m) d[i] = choose(moving, d[i] + length * step[i], d[i]);
    }
}

/* X = unconstrained + beta D and S = beta MD, on the edge of the Frobenius neighbourhood. */
INLINE void central_start(int m, const vec *operator, const vec *d, const vec *unconstrained,
                          double gamma, vec *x, vec *s) {
    vec md[MAX_SIZE], p[MAX_SIZE], q[MAX_SIZE];
    cone_apply(m, operator, d, md);
    cone_jordan(m, d, md, p);
    cone_jordan(m, unconstrained, md, q);
    vec mean_p = cone_trace(m, p) * (1. / m), mean_q = cone_trace(m, q) * (1. / m);
    cone_add_identity(m, p, -mean_p);
    cone_add_identity(m, q, -mean_q);
    vec a = gamma * gamma * mean_p * mean_p - cone_dot(m, p, p);
    vec b = gamma * gamma * mean_p * mean_q - cone_dot(m, p, q);
    vec c = gamma * gamma * mean_q * mean_q - cone_dot(m, q, q);
    vec beta = (root(larger(b * b - a * c, splat(0))) - b) / a * (1 + 1e-6);
    EACH_COORDINATE(i, m) x[i] = unconstrained[i] + beta * d[i], s[i] = beta * md[i];
}

/* The direction that takes `product` to centre * I. */
INLINE void newton_direction(int m, const vec *operator, const vec *lu, const vec *product,
                             vec centre, vec *dx, vec *ds) {
    EACH_COORDINATE(i, m) dx[i] = -product[i];
    cone_add_identity(m, dx, centre);
    solve_newton(m, lu, dx);
    cone_apply(m, operator, dx, ds);
}

/* Steps 2 and 3 of Algorithm 4.1. Each rule takes the factors of (4.20) and the Jordan product of
 * X and S, writes a direction and returns a step length. */
INLINE vec short_step(int m, const vec *operator, const vec *lu, const vec *product, double gamma,
                      double sigma, vec *dx, vec *ds) {
    vec mu = cone_trace(m, product) * (1. / m);
    newton_direction(m, operator, lu, product, sigma * mu, dx, ds);
    vec per_norms = reciprocal_root(cone_dot(m, dx, dx) * cone_dot(m, ds, ds));
    return smaller(sigma * gamma / 2 * mu * per_norms, splat(1));
}

/* 1/alpha for the step alpha that takes X or S to the boundary of the cone. */
INLINE vec reciprocal_reach(int m, const vec *white_x, const vec *white_s, const vec *dx,
                            const vec *ds) {
    return -smaller(cone_least_eigenvalue(m, white_x, dx), cone_least_eigenvalue(m, white_s, ds));
}

INLINE vec predictor_corrector(int m, const vec *operator, const vec *lu, const vec *product,
                               const vec *x, const vec *s, vec *dx, vec *ds) {
    vec white_x[MAX_ORDER * MAX_ORDER], white_s[MAX_ORDER * MAX_ORDER];
    vec corrected[MAX_SIZE], x_affine[MAX_SIZE], s_affine[MAX_SIZE];
    cone_whitening(m, x, white_x);
    cone_whitening(m, s, white_s);
    vec mu = cone_trace(m, product) * (1. / m);

    newton_direction(m, operator, lu, product, splat(0), dx, ds);
    vec affine = 1 / larger(reciprocal_reach(m, white_x, white_s, dx, ds), splat(1));
    EACH_COORDINATE(i, m) x_affine[i] = x[i] + affine * dx[i], s_affine[i] = s[i] + affine * ds[i];
    vec ratio = smaller(cone_dot(m, x_affine, s_affine) / ((double)m * mu), splat(1));

    cone_jordan(m, dx, ds, corrected);
    EACH_COORDINATE(i, m) corrected[i] += product[i];
    newton_direction(m, operator, lu, corrected, ratio * ratio * ratio * mu, dx, ds);
    vec fraction = 0.9 + 0.09 * affine;
    return fraction / larger(reciprocal_reach(m, white_x, white_s, dx, ds), fraction);
}
