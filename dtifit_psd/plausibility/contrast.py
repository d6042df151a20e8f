"""Whether the contrast between volumes is what the table's directions would give.

A whole brain is about equally bright in every direction, so these checks look within voxels. Each
returns its finding, or None.
"""

from collections.abc import Iterator

import numpy as np

from dtifit_psd.fitting.robust.leave_one_out import residual_projector
from dtifit_psd.gradients.directions import outer_products, tensor_design
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.notes import Finding, Remedy, name_volumes
from dtifit_psd.plausibility.brightness import MOST_SHIFT
from dtifit_psd.plausibility.tissue_sample import TissueSample

ANISOTROPY = 5  # a tensor's degrees of freedom, besides its size. The limits below are chosen.
LEAST_DIRECTIONS, LEAST_VOXELS = 10, 150
LEAST_CONTRAST = 0.05  # in the log signal; artefacts give an isotropic phantom less
# The share of the strongest five patterns' variance that a table explains: near 1 if it is right.
UNEXPLAINED, HALF_EXPLAINED, WELL_EXPLAINED, CLEARLY_BETTER = 0.3, 0.5, 0.85, 0.25
SWAP_GAIN = 2.5  # volumes' worth of residual that exchanging two entries must remove
SWAP_ROWS = 64  # volumes whose exchanges are tried at once; it only bounds the memory
ONE_B = 1.12  # a ratio that keeps whole any shell from b = 1000 up
LEAST_NOISE = 0.005  # in the log signal; with less, volumes may be equal by symmetry


def repeated_volumes(sample: TissueSample) -> Finding | None:
    """Volumes that are copies of an earlier one, though their table entries differ."""
    table, (volumes, log_signal) = sample.table, sample.complete
    weighting = table.bvals[:, None] * outer_products(table.bvecs)
    first_with: dict[bytes, int] = {}
    copies = {}
    for volume, row in zip(volumes, log_signal, strict=True):
        original = first_with.setdefault(row.tobytes(), volume)
        if np.abs(weighting[volume] - weighting[original]).max() > table.reference_b:
            copies[table.used[volume]] = table.used[original]
    if not copies:
        return None
    if len(first_with) > 1:
        matrix = np.column_stack([tensor_design(table.bvals, table.bvecs), table.bvals**2])
        projector = residual_projector(matrix[volumes])
        is_exact = np.sqrt(np.mean((projector @ log_signal) ** 2)) < LEAST_NOISE
        is_uniform = np.ptp(log_signal, axis=1).max() < LEAST_NOISE
        if is_exact and (projector.trace() > 0.5 or is_uniform):
            return None
    return Finding.of_scan(
        "repeated-volumes",
        f"the image repeats itself where the table does not: {name_volumes(copies)} "
        f"identical to {name_volumes(sorted(set(copies.values())))}",
        Remedy("convert the series again"),
        Remedy("leave the copies out with --exclude", "--exclude"),
    )


class _Patterns:
    """How a shell's volumes vary together over voxels. Anisotropy makes five strong patterns."""

    def __init__(self, log_signal: np.ndarray, directions: np.ndarray) -> None:
        contrast = log_signal - log_signal.mean(axis=0)
        size = np.linalg.norm(contrast, axis=0)
        self.typical = median(size) / np.sqrt(len(contrast))
        contrast /= np.maximum(size, median(size) + 1e-12)  # or misaligned edges would dominate
        self.contrast = contrast
        narrow = contrast if len(contrast) <= contrast.shape[1] else contrast.T
        spectrum = np.pad(np.linalg.eigvalsh(narrow @ narrow.T), (len(contrast) - len(narrow), 0))
        self.spectrum = spectrum[1:]  # without the mean, which is gone
        self.noise = median(self.spectrum[:-ANISOTROPY])
        self.projector = residual_projector(tensor_design(np.ones(len(directions)), directions))

    @property
    def are_clear(self) -> bool:
        return self.typical > LEAST_CONTRAST and self.spectrum[-ANISOTROPY:].mean() > 3 * self.noise

    def residual(self, order: np.ndarray) -> float:
        """The variance that tensors leave, if volume n has the table's direction order[n]."""
        fitted = self.projector.basis[order].T @ self.contrast
        return float(np.vdot(self.contrast, self.contrast) - np.vdot(fitted, fitted))

    def explained(self, order: np.ndarray) -> float:
        """1 if the directions explain all that five patterns can, and 0 if no more than chance."""
        chance = ANISOTROPY * self.spectrum.mean()
        possible = self.spectrum[-ANISOTROPY:].sum() - chance
        return float(self.spectrum.sum() - self.residual(order) - chance) / possible

    def best_swap(self) -> np.ndarray:
        """The order with those two entries exchanged that lower the residual most."""
        basis, contrast = self.projector.basis, self.contrast
        pairs = (basis, basis), (contrast, contrast), (self.projector @ contrast, contrast)
        diagonals = [np.vecdot(left, right) for left, right in pairs]
        order, least, pair = np.arange(len(basis)), 0.0, np.zeros(2, int)
        for first in range(0, len(order), SWAP_ROWS):
            rows = slice(first, first + SWAP_ROWS)
            fitted, apart, residual = (
                own[rows, None] + own - left[rows] @ right.T - right[rows] @ left.T
                for own, (left, right) in zip(diagonals, pairs, strict=True)
            )
            change = (2 - fitted) * apart - 2 * residual
            if change.min() < least:
                row, column = np.unravel_index(change.argmin(), change.shape)
                least, pair = change.min(), np.array([first + row, column])
        order[pair] = pair[::-1]
        return order


def _better_order(patterns: _Patterns, numbers: np.ndarray) -> str | None:
    given = np.arange(len(numbers))
    orders = {
        f"when shifted by {n:+}": np.roll(given, n) for n in range(-MOST_SHIFT, MOST_SHIFT + 1)
    }
    orders["in reverse order"] = given[::-1]
    best = max(orders, key=lambda name: patterns.explained(orders[name]))
    explained = patterns.explained(given)
    listed = f"the directions listed for {name_volumes(numbers)}"
    if patterns.explained(orders[best]) > max(explained + CLEARLY_BETTER, HALF_EXPLAINED):
        return f"{listed} fit them far better {best}"
    if explained < UNEXPLAINED:
        return f"{listed} explain little of the contrast between them"

    swapped = patterns.best_swap()
    # Where fibres all run alike, their misfit is one pattern, which a swap can lower by chance.
    fibres_vary = patterns.spectrum[-ANISOTROPY] > 0.1 * patterns.spectrum[-1]
    needed = SWAP_GAIN / (len(numbers) - ANISOTROPY - 1) if fibres_vary else 0.75
    is_real = patterns.explained(swapped) > max(WELL_EXPLAINED, explained + 0.005)
    # Not as a ratio: without noise, the given order can leave no residual at all.
    if is_real and patterns.residual(swapped) < (1 - needed) * patterns.residual(given):
        pair = name_volumes(numbers[swapped != given])
        return f"the directions listed for {pair} fit them far better when exchanged"
    return None


def _of_one_b(shell: np.ndarray, bvals: np.ndarray) -> Iterator[np.ndarray]:
    """The parts of a shell, which at low b may span a factor of two."""
    while shell.size:
        alike = bvals[shell] <= ONE_B * bvals[shell].min()
        yield shell[alike]
        shell = shell[~alike]


def shuffled_directions(sample: TissueSample) -> Finding | None:
    """Directions that are out of order within a shell, which leaves its brightness as it is."""
    table, (volumes, log_signal) = sample.table, sample.complete
    shells = [
        np.isin(volumes, part)
        for shell in table.weighted_shells
        for part in _of_one_b(shell.volumes, table.bvals)
    ]
    shells = [members for members in shells if members.sum() >= LEAST_DIRECTIONS]
    if log_signal.shape[1] < LEAST_VOXELS:
        return None
    for rank, members in enumerate(shells):
        if rank and table.bvals[volumes[members]].min() > sample.smooth_b:
            break
        patterns = _Patterns(log_signal[members], table.bvecs[volumes[members]])
        if patterns.are_clear and (found := _better_order(patterns, table.used[volumes[members]])):
            advice = "check that the table is this scan's and in the image's order"
            remedy = Remedy(f"{advice}, and that the volumes are aligned")
            return Finding.of_scan("shuffled-directions", found, remedy)
    return None
