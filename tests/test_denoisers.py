"""The two denoisers on bare fields: against Clarabel, and the kernel against its twins."""

from itertools import combinations

import clarabel
import numpy as np
import pytest
from scipy import sparse
from support import INSTRUCTION_SETS

from dtifit_psd.denoise import tgv
from dtifit_psd.denoise.blocks import Threads
from dtifit_psd.denoise.field import BASIS, Field, Gaussian, as_matrices, as_triangles
from dtifit_psd.denoise.local import NeighbourPrior
from dtifit_psd.denoise.strength import least_risk
from dtifit_psd.imaging.lattice import Lattice
from dtifit_psd.kernel import library
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.dispatch import solve_packed
from dtifit_psd.solver.settings import SolverSettings

VOXEL_SIZE = (2.0, 2.0, 3.0)
FLOOR = 0.01


def random_field(count, shape):
    """`count` of a box's voxels, each with its own precision. Many fits are not positive."""
    rng = np.random.default_rng(count)
    numbers = np.sort(rng.permutation(np.prod(shape))[:count])
    lattice = Lattice.of(numbers, shape, VOXEL_SIZE)
    roots = rng.normal(size=(count, 7, 14)) * rng.uniform(2, 5, (count, 1, 1))
    mean = rng.normal(0, 0.15, (7, count))
    mean[1:] += BASIS.T @ sym.pack(np.diag([1.2, 0.3, 0.05]))[:, None]
    mean[2] -= 0.25 * lattice.positions[0]
    fits = Gaussian(mean, np.ascontiguousarray(as_triangles(roots @ roots.mT)))
    return Field(fits, lattice, fits.rough_errors())


def tensor_precision(belief):
    return np.linalg.inv(np.linalg.inv(as_matrices(belief.precision))[:, 1:, 1:])


def tgv_terms(field):
    """Each term as (voxel, its number there, {variable: factor}), from the geometry alone.

    A variable is a voxel's number for u, or (voxel, axis) for w on the face ahead.
    """
    places = {tuple(place): number for number, place in enumerate(field.lattice.positions.T)}
    steps, h = np.eye(3, dtype=int), np.divide(VOXEL_SIZE, min(VOXEL_SIZE))
    for place, v in places.items():
        ahead = [places.get(tuple(place + step)) for step in steps]
        for a in (axis for axis in range(3) if ahead[axis] is not None):
            yield v, a, {ahead[a]: 1 / h[a], v: -1 / h[a], (v, a): -1}
            if (behind := places.get(tuple(place - steps[a]))) is not None:
                yield v, 3 + a, {(v, a): 1 / h[a], (behind, a): -1 / h[a]}
        for term, (a, b) in enumerate(combinations(range(3), 2), start=6):
            if None not in (ahead[a], ahead[b], places.get(tuple(place + steps[a] + steps[b]))):
                da, db = np.sqrt(0.5) / h[[a, b]]
                yield v, term, {(ahead[b], a): db, (v, a): -db, (ahead[a], b): da, (v, b): -da}


def tgv_by_clarabel(field, weights):
    """The optimal tensors (voxels, 6), as a programme with second-order and semidefinite cones."""
    count, terms = len(field), list(tgv_terms(field))
    assert len(terms) == np.count_nonzero(weights[..., 0])
    first_norm = 24 * count  # after u and three w a voxel
    unknowns = np.eye(first_norm + 2 * len(terms))

    def tensor(variable):
        slot = variable if np.isscalar(variable) else count + 3 * variable[0] + variable[1]
        return unknowns[6 * slot : 6 * slot + 6]

    to_clarabel = [0, 1, 3, 2, 4, 5]
    rows = [BASIS[to_clarabel] @ tensor(v) for v in range(count)]
    cones, linear = [clarabel.PSDTriangleConeT(3)] * count, np.zeros(len(unknowns))
    for number, (v, term, factors) in enumerate(terms):
        value = sum(factor * tensor(variable) for variable, factor in factors.items())
        for part, components in enumerate((value[:1], value[1:])):
            norm = first_norm + 2 * number + part
            linear[norm] = weights[v, term, part]
            rows.append(np.vstack([unknowns[norm], components]))
            cones.append(clarabel.SecondOrderConeT(len(rows[-1])))

    precision = tensor_precision(field.fits)
    linear[: 6 * count] = -sym.apply(precision, field.fits.mean[1:].T).ravel()
    padding = sparse.csc_matrix((len(unknowns) - 6 * count,) * 2)
    quadratic = sparse.triu(sparse.block_diag([*precision, padding]), format="csc")
    constraints = sparse.csc_matrix(-np.vstack(rows))
    offsets = np.zeros(constraints.shape[0])
    offsets[: 6 * count] = np.tile(-FLOOR * sym.identity(3)[to_clarabel], count)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(quadratic, linear, constraints, offsets, cones, settings).solve()
    assert str(found.status) in ("Solved", "AlmostSolved")
    return np.reshape(found.x[: 6 * count], (count, 6))


def projected(belief):
    operators = BASIS @ tensor_precision(belief) @ BASIS.T
    floor = FLOOR * sym.identity(3)
    targets = sym.apply(operators, (BASIS @ belief.mean[1:]).T - floor)
    return (solve_packed(operators, targets, SolverSettings()).x + floor) @ BASIS


def test_tgv_finds_clarabels_optimum(both_paths, monkeypatch):
    field, strength = random_field(32, (4, 3, 3)), 1.5
    denoiser = tgv.TotalGeneralisedVariation(field, Threads(1), FLOOR, SolverSettings())
    optimum = tgv_by_clarabel(field, strength * denoiser.problem.weights)
    least = np.linalg.eigvalsh(sym.unpack(optimum @ BASIS.T))[:, 0]
    error = field.errors.mean()
    assert 3 <= np.count_nonzero(least < FLOOR + 1e-6) < len(field)
    assert np.abs(optimum - projected(field.fits)).mean() > 0.3 * error

    belief, outcome = denoiser.run(strength, int)
    assert outcome["converged"] and outcome["residual"] <= outcome["tolerance"]
    assert np.abs(projected(belief) - optimum).mean() < 0.01 * error
    monkeypatch.setattr(tgv, "TOLERANCE", 1e-5)
    monkeypatch.setattr(tgv, "MOST_ITERATIONS", 3000)
    assert np.abs(projected(denoiser.run(strength, int)[0]) - optimum).max() < 0.002 * error


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@pytest.mark.parametrize(("count", "shape"), [(1, (1, 1, 1)), (13, (4, 4, 1)), (67, (12, 3, 2))])
def test_twin_denoisers_agree(instructions, count, shape, monkeypatch):
    monkeypatch.setattr(tgv, "MOST_ITERATIONS", 10)
    field, results = random_field(count, shape), []
    for choice in (instructions, library.TWIN):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        variation = tgv.TotalGeneralisedVariation(field, Threads(1), FLOOR, SolverSettings())
        results.append([NeighbourPrior(field, Threads(1)).run(2, int)[0], variation.run(2, int)[0]])
    for kernel, twin, tolerance in zip(*results, (1e-10, 1e-4), strict=True):
        np.testing.assert_allclose(kernel.mean, twin.mean, atol=tolerance)
        np.testing.assert_allclose(kernel.precision, twin.precision, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("best", "found"), [(0.3, 0.3), (1, 1), (5.5, 5.5), (1e3, 16), (1e-3, 0.062)]
)
def test_the_search_finds_the_least_risk_within_its_range(best, found):
    assert least_risk(lambda strength: np.log(strength / best) ** 2, int) == found


def test_an_error_on_one_thread_is_raised_and_stops_the_others():
    started = []

    def work(block):
        started.append(block.start)
        raise MemoryError

    threads = Threads(2)
    with pytest.raises(MemoryError):
        threads.each_block(work, 1000, size=1)
    threads.close()
    assert len(started) <= 2


def test_tgv_leaves_each_s0_at_its_best_for_the_denoised_tensor(monkeypatch):
    monkeypatch.setattr(tgv, "MOST_ITERATIONS", 10)
    field = random_field(13, (4, 4, 1))
    posterior = tgv.TotalGeneralisedVariation(field, Threads(1), FLOOR, None).run(2, int)[0]
    moved = (posterior.mean - field.fits.mean).T
    assert np.abs(moved[:, 0]).max() > 0.01
    slopes = np.vecdot(as_matrices(field.fits.precision)[:, 0], moved)
    np.testing.assert_allclose(slopes, 0, atol=1e-9)
