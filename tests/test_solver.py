"""The solver against optimality conditions, Clarabel and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import Problems, with_condition
from rivals import clarabel_quadratic
from support import RULES

import dtifit_psd
from dtifit_psd import Outcome, pack, solve, unpack
from dtifit_psd.solver import interior
from dtifit_psd.solver.start import starting_pair


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("kappa", [1, 1e3, 1e6])
@pytest.mark.parametrize("m", range(2, 11))
def test_residual_is_never_worse_than_clarabels(m, kappa, rule):
    problems = with_condition(m, kappa, 8 if m < 6 else 2, np.random.default_rng(m))
    solution = dtifit_psd.project(unpack(problems.b), problems.c, solver=rule)
    theirs = problems.residual(clarabel_quadratic(problems, 1e-11).x)
    assert solution.converged.all()
    assert (
        problems.residual(solution.x) <= theirs + 1e-7 * np.linalg.norm(problems.c, axis=1)
    ).all()


@given(
    st.integers(1, 6),
    st.floats(0, 5),
    st.integers(-30, 30),
    st.integers(-30, 30),
    st.sampled_from(RULES),
)
def test_optimality_conditions_hold_at_any_scale(m, log_kappa, log_m, log_c, rule):
    problems = with_condition(m, 10**log_kappa, 5, np.random.default_rng(abs(log_c)))
    operators, targets = problems.operators * 10.0**log_m, problems.targets * 10.0**log_c
    solution = solve(operators, targets, solver=rule)
    x = solution.x * 10.0 ** (log_m - log_c)
    slack = unpack(np.vecdot(problems.operators, pack(x)[:, None])) - problems.targets
    size = np.linalg.norm(problems.targets, axis=(1, 2))
    assert solution.converged.all()
    assert (np.linalg.eigvalsh(x)[:, 0] >= -1e-14).all()
    assert (np.linalg.eigvalsh(slack)[:, 0] >= -1e-9 * size).all()
    assert (np.abs(np.einsum("nij,nij->n", x, slack)) <= 1e-9 * size).all()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("m", [2, 3, 5])
def test_a_singular_exact_solution_is_found(m, rule):
    """Here X and S both vanish along a direction, where the error falls only as √gap."""
    rng = np.random.default_rng(0)
    b, factor = with_condition(m, 100, 20, rng).b, rng.normal(size=(20, m, m - 1))
    problems = Problems(b, np.vecdot(b, pack(factor @ factor.mT)[:, None]))
    x = solve(problems.operators, problems.targets, solver=rule).x
    assert (problems.residual(x) <= 1e-7 * np.linalg.norm(problems.c, axis=1)).all()


@pytest.mark.parametrize("m", [2, 3, 7])
def test_remark_2_3s_closed_form_agrees(m):
    rng = np.random.default_rng(0)
    root, c = rng.normal(size=(m, 2 * m)), unpack(rng.normal(size=(9, m * (m + 1) // 2)))
    a = root @ root.T
    iterated = solve(np.einsum("ip,jq->ijpq", a, a), c).x
    np.testing.assert_allclose(dtifit_psd.closed_form(a, c), iterated, atol=1e-8)


@pytest.mark.usefixtures("both_paths")
def test_shortcuts_take_no_iterations_and_are_not_fooled():
    diagonals = [(1, 2, 3), (-1, -2, -3), (0, 0, -1), (0, 0, 0), (1, 0, -1)]
    solution = solve(np.eye(6), [np.diag(d) for d in diagonals])
    expected = [Outcome.POSITIVE, Outcome.ZERO, Outcome.ZERO, Outcome.ZERO, Outcome.CONVERGED]
    assert solution.outcome.tolist() == expected
    assert (solution.iterations > 0).tolist() == [False] * 4 + [True]
    assert not solution.x[1:4].any()
    np.testing.assert_allclose(
        solution.x[[0, 4]], [np.diag([1, 2, 3]), np.diag([1, 0, 0])], atol=2e-6
    )


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("most", [1, 3, 6])
def test_an_unfinished_problem_has_a_safe_answer_and_a_true_gap(most):
    problems = with_condition(3, 1e3, 50, np.random.default_rng(0))
    exact, early = (solve(problems.operators, problems.targets, max_iter=n) for n in (99, most))
    error = np.vecdot(problems.b, pack(early.x - exact.x)[:, None])
    assert (early.outcome[~early.converged] == Outcome.ITERATION_LIMIT).sum() > 30
    assert early.iterations.max() == most
    assert np.linalg.eigvalsh(early.x).min() > -1e-14
    assert ((error**2).sum(axis=1) <= 2 * early.gap + 1e-20).all()
    assert (problems.residual(early.x) <= np.linalg.norm(problems.c, axis=1) + 1e-12).all()


@pytest.mark.usefixtures("both_paths")
def test_breakdown_is_an_outcome_and_not_an_exception():
    problems = with_condition(3, 1e12, 40, np.random.default_rng(0))
    solution = solve(problems.operators, problems.targets, tol=1e-15, max_iter=300)
    assert not solution.converged.all()
    assert np.isfinite(solution.x).all()
    assert np.linalg.eigvalsh(solution.x).min() > -1e-12


def test_the_gap_is_still_a_bound_when_s_has_drifted(monkeypatch):
    problems = with_condition(3, 10, 20, np.random.default_rng(0))
    exact = solve(problems.operators, problems.targets)

    def drifted(*arguments):
        x, s = starting_pair(*arguments)
        return x, s + 1e-4 * pack(np.eye(3))

    monkeypatch.setattr(interior, "starting_pair", drifted)
    found = solve(problems.operators, problems.targets, shortcuts=False)
    error = np.vecdot(problems.b, pack(found.x - exact.x)[:, None])
    assert not found.converged.any()
    assert ((error**2).sum(axis=1) <= 2 * found.gap).all()


def test_short_step_takes_over_where_predictor_corrector_fails(monkeypatch):
    problems = with_condition(4, 10, 6, np.random.default_rng(0))
    usual = solve(problems.operators, problems.targets)
    monkeypatch.setattr(interior, "PREDICTOR_CORRECTOR_LIMIT", 2)
    restarted = solve(problems.operators, problems.targets)
    assert (restarted.outcome == Outcome.RESTARTED).all()
    np.testing.assert_allclose(restarted.x, usual.x, atol=1e-9)
