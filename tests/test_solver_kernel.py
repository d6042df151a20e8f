"""The C solver for every m: against its twin, and independent of lanes, blocks and threads."""

import os
from unittest import mock

import numpy as np
import pytest
from problems import with_condition
from support import INSTRUCTION_SETS, RULES

from dtifit_psd import InputError, Outcome, pack, project, solve, unpack
from dtifit_psd.kernel import library
from dtifit_psd.kernel import solver as kernel
from dtifit_psd.solver import interior
from dtifit_psd.solver.dispatch import solve_packed
from dtifit_psd.solver.settings import SolverSettings

FIELDS = "x", "gap", "iterations", "outcome"


@pytest.fixture(params=INSTRUCTION_SETS)
def each_instruction_set(request, monkeypatch):
    monkeypatch.setenv(library.CHOICE_VARIABLE, request.param)


def here_and_in_numpy(function):
    with mock.patch.dict(os.environ, {library.CHOICE_VARIABLE: library.TWIN}):
        twin = function()
    return function(), twin


def mixed_problems(m, count):
    """Conditions from 1 to 10⁴, so that lanes end far apart, among problems that need no step."""
    rng = np.random.default_rng(m)
    each = [with_condition(m, 10 ** rng.uniform(0, 4), 1, rng) for _ in range(count)]
    operators = np.concatenate([problem.operators for problem in each])
    targets = np.concatenate([problem.targets for problem in each])
    targets[2::7] = -np.eye(m)
    targets[4::9] = unpack(operators[4::9] @ pack(np.eye(m)))
    return operators, targets


def assert_identical(one, other, which=slice(None)):
    for field in FIELDS:
        np.testing.assert_array_equal(getattr(one, field), getattr(other, field)[which])


def assert_alike(ours, twin):
    np.testing.assert_allclose(ours.x, twin.x, atol=1e-9)
    assert ours.outcome.tolist() == twin.outcome.tolist()
    assert np.abs(ours.iterations - twin.iterations).max() <= 1


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("m", range(1, 12))
@pytest.mark.usefixtures("each_instruction_set")
def test_twin_solvers_agree_for_every_m(m, rule):
    operators, targets = mixed_problems(m, 19 if m < 6 else 5)
    stop = {"decrease": 1e-2} if rule == "short-step" and m > 6 else {}
    assert_alike(*here_and_in_numpy(lambda: solve(operators, targets, solver=rule, **stop)))


@pytest.mark.usefixtures("each_instruction_set")
def test_twin_solvers_agree_at_the_largest_m():
    operators, targets = mixed_problems(kernel.MAX_ORDER, 2)
    ours, twin = here_and_in_numpy(lambda: solve(operators, targets, decrease=0.01))
    np.testing.assert_allclose(ours.x, twin.x, atol=1e-3)
    assert ours.iterations.tolist() == twin.iterations.tolist()


@pytest.mark.parametrize("m", [2, 3, 6])
@pytest.mark.parametrize("most", [20000, 9])
@pytest.mark.usefixtures("each_instruction_set")
def test_twin_solvers_restart_alike(monkeypatch, m, most):
    monkeypatch.setattr(interior, "PREDICTOR_CORRECTOR_LIMIT", 3)
    operators, targets = mixed_problems(m, 11)
    ours, twin = here_and_in_numpy(lambda: solve(operators, targets, max_iter=most))
    assert (Outcome.RESTARTED if most > 9 else Outcome.ITERATION_LIMIT) in ours.outcome
    assert ours.outcome.tolist() == twin.outcome.tolist()
    assert np.abs(ours.iterations - twin.iterations).max() <= 1
    np.testing.assert_allclose(ours.x, twin.x, atol=1e-9 if most > 9 else 1e-3)


@pytest.mark.parametrize("m", [2, 3, 5])
@pytest.mark.usefixtures("each_instruction_set")
def test_twin_solvers_take_no_step_from_a_start_that_is_good_enough(m):
    operators, targets = mixed_problems(m, 19)
    ours, twin = here_and_in_numpy(lambda: solve(operators, targets, mu_target=10))
    assert ((ours.outcome == Outcome.CONVERGED) & (ours.iterations == 0)).any()
    assert ours.iterations.tolist() == twin.iterations.tolist()
    np.testing.assert_allclose(ours.gap, twin.gap, rtol=1e-2)


@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.usefixtures("each_instruction_set")
def test_twin_solvers_refuse_the_same_operators_and_solve_the_rest(m):
    operators, targets = mixed_problems(m, 21)
    bad = [0, 5, 8, 9, 20]
    operators[0], operators[5, 0, 1], operators[8, 1, 1] = 0, np.nan, np.inf
    operators[9] *= -1
    operators[20, 0, 1] += 1
    ours, twin = here_and_in_numpy(lambda: solve_packed(operators, pack(targets), SolverSettings()))
    assert np.flatnonzero(ours.outcome == Outcome.BAD_OPERATOR).tolist() == bad
    assert_alike(ours, twin)


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("m", [2, 3, 4, 6, 7])
def test_twin_runs_give_the_same_bits_alone_and_in_any_company(m, rule):
    operators, targets = mixed_problems(m, 29 if m < 6 else 10)
    options = {"solver": rule, "tol": 1e-12 if m < 6 else 1e-3}
    together = solve(operators, targets, **options)
    order = np.random.default_rng(0).permutation(len(targets))
    assert_identical(solve(operators[order], targets[order], **options), together, order)
    for n in (0, 1, 8):
        assert_identical(solve(operators[n], targets[n], **options), together, n)


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("m", [3, 5])
def test_twin_runs_give_the_same_bits_with_an_operator_shared_or_repeated(m):
    operators, targets = mixed_problems(m, 29)
    assert_identical(solve(operators[0], targets), solve(operators[[0] * 29], targets))


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize(("m", "count"), [(3, 101), (8, 10)])
def test_the_answer_does_not_depend_on_jobs(monkeypatch, m, count):
    monkeypatch.setattr("dtifit_psd.solver.blocks.BLOCK_VALUES", 1 << 11)
    problems = with_condition(m, 100, count, np.random.default_rng(0))
    for call, *arrays in (
        (solve, problems.operators, problems.targets),
        (project, unpack(problems.b), problems.c),
        (project, unpack(problems.b[0]), problems.c),
    ):
        assert_identical(call(*arrays, jobs=3), call(*arrays))


def test_threads_keep_histories_in_order_and_name_the_first_bad_problem(monkeypatch):
    monkeypatch.setattr("dtifit_psd.solver.blocks.BLOCK_VALUES", 100)
    problems = with_condition(3, 10, 40, np.random.default_rng(0))
    operators, targets = problems.operators, problems.targets
    solution = solve(operators, targets, history=True, shortcuts=False, jobs=3)
    np.testing.assert_allclose([path.x[-1] for path in solution.history], solution.x, atol=1e-14)
    operators[[17, 33]] = 0
    with pytest.raises(InputError, match="M of problem 17 is singular"):
        solve(operators, targets, jobs=3)


@pytest.mark.parametrize("jobs", [0, -1, 1.5, None, "2"])
def test_jobs_must_be_a_count(jobs):
    with pytest.raises(InputError, match="jobs is"):
        solve(np.eye(3), np.eye(2), jobs=jobs)


def test_orders_beyond_the_kernel_are_solved_in_numpy():
    m = kernel.MAX_ORDER + 1
    signs = np.resize([1.0, -1.0], m)
    x = solve(np.eye(m * (m + 1) // 2), np.diag(signs)).x
    np.testing.assert_allclose(x, np.diag(signs.clip(0)), atol=1e-9)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("m", [2, 4, 7])
@pytest.mark.parametrize("kappa", [1e8, 1e11])
def test_the_gap_bounds_the_error_where_rounding_matters(m, kappa):
    """The optimum is known: X and S are made complementary, and C from them."""
    rng = np.random.default_rng(m)
    b, axes = with_condition(m, kappa, 6, rng).b, np.linalg.qr(rng.normal(size=(6, m, m)))[0]
    signs = np.resize([1.0, -1.0], m)
    x, s = (axes * (side * signs).clip(0) @ axes.mT for side in (1, -1))
    operators = b.mT @ b / kappa
    solution = solve(operators, unpack(np.vecdot(operators, pack(x)[:, None])) - s, max_iter=200)
    error = pack(solution.x - x)
    assert np.linalg.eigvalsh(solution.x).min() > -1e-9
    assert (np.einsum("ni,nij,nj->n", error, operators, error) <= 2 * solution.gap + 1e-14).all()
