"""Feasible starting pairs inside a neighbourhood of the central path.

Each start is a ray X = X₀ + βD, S = S₀ + βMD with X₀∘S₀ = 0, so that X∘S = β(βP + Q), and takes
the least β that is central enough. Remarks 4.2 (`identity`) and 4.3 (`shifted`) use D = I, for
which there is often no such β. `central` uses the D with MD = D⁻¹, for which there always is.
"""

import numpy as np

from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.settings import SolverSettings
from dtifit_psd.solver.theory import packed_centrality

CENTRING_LIMIT = 200
JUST_INSIDE = 1 + 1e-6


def analytic_centre(operators: np.ndarray, gamma: float) -> np.ndarray:
    """Minimise ½⟨D, MD⟩ − ln det D by damped Newton, until D∘MD is close to I."""
    order = sym.order_of(operators.shape[-1])
    unit = sym.identity(order)
    centre = np.sqrt(order / (operators @ unit @ unit))[:, None] * unit
    moving = np.arange(len(operators))
    for _ in range(CENTRING_LIMIT):
        image = sym.apply(operators[moving], centre[moving])
        error = np.linalg.norm(sym.jordan(centre[moving], image) - unit, axis=-1)
        far = error > min(0.05, gamma / 4)
        moving, image = moving[far], image[far]
        if not moving.size:
            break
        white = sym.whitening(centre[moving])
        inverse = sym.pack(white.mT @ white)
        left = sym.jordan_matrix(inverse)
        barrier = 2 * left @ left - sym.jordan_matrix(sym.jordan(inverse, inverse))
        step = sym.solve_each(operators[moving] + barrier, inverse - image)
        decrement = np.sqrt(np.vecdot(step, inverse - image))
        # Any step shorter than 1/decrement stays positive definite.
        centre[moving] += step / np.maximum(decrement + 0.2, 1)[:, None]
    return centre


def _frobenius_edges(p: np.ndarray, q: np.ndarray, gamma: float) -> np.ndarray:
    """The two β at which βP + Q meets the edge of the F neighbourhood."""
    a, b, c = (
        gamma**2 * sym.mean_eigenvalue(u) * sym.mean_eigenvalue(v)
        - np.vecdot(sym.traceless(u), sym.traceless(v))
        for u, v in ((p, p), (p, q), (q, q))
    )
    spread = np.sqrt(np.maximum(b * b - a * c, 0))
    return np.stack([(spread - b) / a, (-spread - b) / a], axis=-1)


def _spectral_edges(p: np.ndarray, q: np.ndarray, gamma: float) -> np.ndarray:
    """The β at which γμI ± (βP + Q − μI) is singular: the edges of the 2 neighbourhood."""
    unit = sym.identity(sym.order_of(p.shape[-1]))
    edges = []
    for sign in (1, -1):
        slope, offset = (
            sym.unpack(gamma * sym.mean_eigenvalue(v)[:, None] * unit + sign * sym.traceless(v))
            for v in (np.nan_to_num(p), np.nan_to_num(q))
        )
        edges.append(np.linalg.eigvals(-np.linalg.pinv(slope) @ offset).real)
    return np.concatenate(edges, axis=-1)


def starting_pair(
    operators: np.ndarray, targets: np.ndarray, unconstrained: np.ndarray, settings: SolverSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Return X⁰ and S⁰, which are NaN where the chosen start does not exist."""
    if settings.start == "central":
        direction = analytic_centre(operators, settings.gamma)
    else:
        direction = sym.identity(sym.order_of(targets.shape[-1]))[None]
    image, zero = sym.apply(operators, direction), np.zeros_like(targets)
    x_base, s_base = (zero, -targets) if settings.start == "identity" else (unconstrained, zero)
    p = sym.jordan(direction, image)
    q = sym.jordan(x_base, image) + sym.jordan(direction, s_base)

    find_edges = _frobenius_edges if settings.neighbourhood == "F" else _spectral_edges
    edges = find_edges(p, q, settings.gamma) * JUST_INSIDE
    x, s = np.full_like(targets, np.nan), np.full_like(targets, np.nan)
    # β = 1 comes last, for a ray that lies inside the neighbourhood all the way from β = 0.
    for beta in (*np.sort(edges).T, np.ones(len(targets))):
        trial_x, trial_s = x_base + beta[:, None] * direction, s_base + beta[:, None] * image
        found = np.isnan(x[:, 0]) & (beta > 0)
        found[found] = (
            packed_centrality(trial_x[found], trial_s[found], settings.neighbourhood)
            <= settings.gamma
        )
        x[found], s[found] = trial_x[found], trial_s[found]
    return x, s
