"""Tell what the diffusion gradients do to a volume's apparent position from what the head does.

Eddy currents shift and shear a volume in proportion to its gradient and the one before it, and
diffusion contrast biases the registration with the gradient's square. Both jump about from one
volume to the next, whereas a head mostly stays where it is. So they are fitted to those jumps, by
least absolute deviations, which leave a few sudden movements standing.
"""

import numpy as np

from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.gradients.table import GradientTable

PASSES = 15
MOST_COLUMNS = 0.7  # of the number of jumps
FOLLOWS_DIRECTION = 0.8
SUDDEN = 3.0  # median jumps
CONVINCING = 0.7  # of the median jump; a model must leave less than this


def _models(table: GradientTable) -> list[np.ndarray]:
    """Ever richer sets of columns (volumes, effects)."""
    own = table.bvecs * np.sqrt(table.bvals / table.bvals.max())[:, None]
    previous = np.vstack([np.zeros(3), own[:-1]])
    contrast = outer_products(own)
    return [
        own,
        np.hstack([own, previous]),
        np.hstack([own, contrast]),
        np.hstack([own, previous, contrast]),
    ]


def _least_absolute(matrix: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Coefficients (columns, series) for responses (rows, series), by reweighting."""
    weights = np.ones(responses.T.shape)
    least = 1e-3 * np.abs(responses).mean(axis=0)[:, None] + 1e-12
    for _ in range(PASSES):
        weighted = matrix.T * weights[:, None, :]
        solved = np.linalg.solve(weighted @ matrix, weighted @ responses.T[..., None])[..., 0]
        weights = 1 / np.maximum(np.abs(responses.T - solved @ matrix.T), least)
    return solved.T


def _refitted(
    series: np.ndarray, columns: np.ndarray, effect: np.ndarray, groups: list[np.ndarray]
) -> np.ndarray:
    """`effect` fitted again to the positions themselves, with a level for each spell of rest.

    Jumps say little about what changes slowly through the table; positions do.
    """
    jumps = [np.abs(np.diff(series[group] - effect[group], prepend=np.inf)) for group in groups]
    sizes, rows = np.concatenate(jumps), np.concatenate(groups)
    spell = np.cumsum(sizes > max(SUDDEN * np.median(sizes), np.ptp(effect[rows]))) - 1
    drift = (rows - rows.mean()) / len(series)
    matrix = np.column_stack([columns[rows], drift, np.eye(spell[-1] + 1)[spell]])
    change = np.linalg.lstsq(matrix, (series - effect)[rows], rcond=1e-2)[0]
    return effect + columns @ change[: columns.shape[1]]


def gradient_effects(
    positions: np.ndarray, table: GradientTable, groups: list[np.ndarray]
) -> np.ndarray:
    """The part of `positions` (volumes, series) that follows the gradients.

    Jumps are taken between successive volumes within each of `groups`, the weighted shells.
    """
    effects = np.zeros_like(positions)
    groups = [group for group in groups if len(group) > 1]
    if not groups:
        return effects
    earlier = np.concatenate([group[:-1] for group in groups])
    later = np.concatenate([group[1:] for group in groups])
    jumps = positions[later] - positions[earlier]
    # A head that rocks to and fro jumps too, but is back in place two volumes on.
    returns = np.vstack([positions[group[2:]] - positions[group[:-2]] for group in groups])
    usual_jump = np.min([np.median(np.abs(x), axis=0) for x in (jumps, returns) if len(x)], axis=0)
    to_beat = CONVINCING * usual_jump
    models = [model for model in _models(table) if model.shape[1] <= MOST_COLUMNS * len(jumps)]
    for columns in models:
        count = columns.shape[1]
        # Each effect costs as much as one jump of its whole range, so none stands in for a drift.
        costs = np.diag(np.ptp(columns[[*earlier, *later]], axis=0) + 1e-3)
        changes = columns[later] - columns[earlier]
        responses = np.vstack([jumps, np.zeros((count, jumps.shape[1]))])
        coefficients = _least_absolute(np.vstack([changes, costs]), responses)
        # Such a fit passes through as many jumps as it has columns, which prove nothing.
        left = np.median(np.sort(np.abs(jumps - changes @ coefficients), axis=0)[count:], axis=0)
        for better in np.flatnonzero(left < to_beat):
            effect = columns @ coefficients[:, better]
            effects[:, better] = _refitted(positions[:, better], models[-1], effect, groups)
            to_beat[better] = left[better]
    return effects


def contrast_jitter(turns: np.ndarray, directions: np.ndarray) -> float:
    """How far one shell's `turns` (volumes, 3) jump about, if they follow `directions`; else 0.

    Where fibres run in circles, the image turns with the gradient, in a way that no model above
    follows. Volumes of like direction then agree better than those that were acquired together.
    """
    if len(turns) < 3:
        return 0.0
    closeness = np.abs(directions @ directions.T) - 2 * np.eye(len(directions))
    to_like_direction = np.linalg.norm(turns - turns[closeness.argmax(axis=1)], axis=1)
    to_next = np.linalg.norm(np.diff(turns, axis=0), axis=1)
    follows = to_like_direction.mean() < FOLLOWS_DIRECTION * to_next.mean()
    return float(np.sort(to_next)[len(to_next) * 3 // 4]) if follows else 0.0
