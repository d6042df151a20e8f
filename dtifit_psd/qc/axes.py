"""Test a gradient table for flipped or swapped axes, by how well fibres continue.

A wrong table turns every tensor by the same signed permutation. That changes no angle between
neighbours, only which neighbour a fibre points at, so one fit serves all 24 candidates.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.options import AXES
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc.continuity import Fibres, Votes, votes_ahead, votes_beside

MAPS = ("FA", "bvec_V1", "mean_weighted")
# Up to overall sign, which a tensor cannot see; the identity comes first.
CANDIDATES = np.array(
    [
        np.diag(signs) @ np.eye(3, dtype=int)[list(order)]
        for order in permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ]
)
LEAST_BLOCKS = 12  # chosen, like the limits below; benchmarks/quality.py measures their effect
# Leads, in standard errors: over every rival, to name the right table; and over the table as given,
# to call that wrong, which is more because any of 23 rivals may be ahead by chance.
SURE, SURELY_BEATEN, WORTH_TELLING = 4.0, 6.0, 1.0
SURELY_BEATEN_BESIDE = 5.0
# Of the possible votes from adjacent voxels. Ghosts and fat can win fewer with great regularity.
LEAST_COHERENCE, HINT_OF_COHERENCE = 0.1, 0.05
THIN, COARSE = 8, 4.0  # slices, and mm


@dataclass(frozen=True)
class AxisCheck:
    verdict: str  # "ok", "wrong" or "cannot tell"
    transform: np.ndarray | None  # to apply to the file's vectors; None where the data cannot tell
    confidence: float  # the best candidate's lead over its closest rival, in standard errors
    scores: np.ndarray  # of CANDIDATES, with the best as 1
    seeds: int
    finding: str
    contenders: tuple[str, ...] = ()  # arrangements of the file's axes that remain, best first


def name_transform(transform: np.ndarray) -> str:
    """What each new component is: "-x y z" negates x."""
    signs = ("-" if row.sum() < 0 else "" for row in transform)
    axes = (AXES[np.abs(row).argmax()] for row in transform)
    return " ".join(sign + axis for sign, axis in zip(signs, axes, strict=True))


def _what_is_lacking(grid: Grid, votes: Votes) -> str:
    slices, longest_edge = min(grid.shape), grid.voxel_size.max()
    lacks = []
    if slices == 1:
        lacks.append("one slice cannot show the sign of the axis through it")
    elif slices < THIN:
        lacks.append(f"{slices} slices show little of how fibres run through them")
    if longest_edge > COARSE:
        lacks.append(f"voxels of {longest_edge:.2g} mm are wider than most tracts")
    if votes.by_block.shape[1] < LEAST_BLOCKS:
        lacks.append(f"only {votes.seeds:,} voxels are anisotropic tissue")
    elif not _is_coherent(votes, HINT_OF_COHERENCE):
        lacks.append("the fibres are too straight or too noisy to continue one way and not another")
    return "; ".join(lacks or ["too few fibres curve or run obliquely"])


def _is_coherent(votes: Votes, least: float = LEAST_COHERENCE) -> bool:
    return bool(votes.totals.max() >= least * votes.possible)


def _can_count(votes: Votes) -> bool:
    return votes.by_block.shape[1] >= LEAST_BLOCKS and votes.totals.max() > 0


class _Standing:
    """Where the candidates stand by one measure. A lead of `beaten_at` condemns the table."""

    def __init__(self, votes: Votes, beaten_at: float, flip: tuple[str, ...]) -> None:
        self.votes, self.flips = votes, [-1 if axis in flip else 1 for axis in AXES]
        self.best = int(votes.totals.argmax())
        self.leads = votes.leads(self.best)
        self.confidence = float(np.delete(self.leads, self.best).min())
        coherent = _is_coherent(votes)
        self.is_settled = coherent and self.confidence >= SURE
        self.is_beaten = coherent and self.leads[0] >= beaten_at
        order = np.argsort(-votes.totals, kind="stable")
        telling = _is_coherent(votes, HINT_OF_COHERENCE)
        self.contenders = order[self.leads[order] < SURE] if telling else order

    def transform(self, candidate: int) -> np.ndarray:
        """For the file's vectors, which `--flip` has not touched."""
        transform = CANDIDATES[candidate] * self.flips
        return transform if transform.sum() > 0 else -transform

    def name(self, candidate: int) -> str:
        return name_transform(self.transform(candidate))

    def check(self, verdict: str, finding: str, transform: np.ndarray | None = None) -> AxisCheck:
        return AxisCheck(
            verdict,
            transform,
            self.confidence,
            self.votes.totals / self.votes.totals[self.best],
            self.votes.seeds,
            finding,
            tuple(map(self.name, self.contenders)),
        )


def _settled(standing: _Standing) -> AxisCheck:
    margin = f"by {standing.confidence:.1f} standard errors ({SURE:g} are needed)"
    transform = standing.transform(standing.best)
    if standing.best == 0:
        return standing.check(
            "ok", f"The axes are right: the table beats all 23 alternatives {margin}", transform
        )
    return standing.check(
        "wrong",
        "The table's axes are wrong, and so is every direction. Replacing the file's x y z "
        f"by {standing.name(standing.best)} beats all alternatives {margin}",
        transform,
    )


def _beaten(standing: _Standing, lacking: str) -> AxisCheck:
    names = [standing.name(candidate) for candidate in standing.contenders]
    choice = " or ".join(names) if len(names) <= 4 else f"one of {len(names)}"
    return standing.check(
        "wrong",
        f"The table's axes look wrong: {standing.name(standing.best)} is ahead of it by "
        f"{standing.leads[0]:.1f} standard errors. The right arrangement may be {choice}; the "
        f"scan cannot say, as {lacking}",
    )


def _undecided(standing: _Standing, lacking: str) -> AxisCheck:
    rivals = [standing.name(candidate) for candidate in standing.contenders if candidate]
    finding = f"Cannot tell whether the axes are right: {lacking}"
    if standing.leads[0] >= WORTH_TELLING and _is_coherent(standing.votes, HINT_OF_COHERENCE):
        finding += (
            f". Another arrangement, {standing.name(standing.best)}, is ahead of the table by "
            f"{standing.leads[0]:.1f} standard errors, but that lead is too small"
        )
    if 0 in standing.contenders and len(rivals) < len(CANDIDATES) - 1:
        remaining = f", all but {' and '.join(rivals)}" if len(rivals) <= 3 else ""
        finding += (
            f". {len(CANDIDATES) - 1 - len(rivals)} of the 23 alternatives are ruled out{remaining}"
        )
    return standing.check("cannot tell", f"{finding}. Check a whole brain from the same protocol")


def judge_axes(fibres: Fibres, file_to_bvec: np.ndarray, flip: tuple[str, ...] = ()) -> AxisCheck:
    """The verdict on the table that gave `fibres`, whose directions are in the bvec frame.

    `file_to_bvec` is the table's `to_bvec_frame`, and `flip` the axes negated since it was read.
    """
    file_to_voxel = from_bvec_frame("voxel", fibres.grid.affine) @ file_to_bvec
    turns = file_to_voxel @ CANDIDATES @ file_to_bvec.T
    ahead, beside = votes_ahead(fibres, turns), votes_beside(fibres, turns)
    measures = (ahead, SURELY_BEATEN), (beside, SURELY_BEATEN_BESIDE)
    standings = [_Standing(votes, lead, flip) for votes, lead in measures if _can_count(votes)]
    lacking = _what_is_lacking(fibres.grid, beside)
    if not standings:
        finding = f"Cannot tell whether the axes are right: {lacking}"
        return AxisCheck("cannot tell", None, 0.0, np.zeros(len(CANDIDATES)), beside.seeds, finding)

    # Neither measure decides for a candidate that the other has ruled out.
    agreed = [s for s in standings if all(s.best in other.contenders for other in standings)]
    if settled := [standing for standing in agreed if standing.is_settled]:
        return _settled(settled[0])
    if beaten := [standing for standing in standings if standing.is_beaten]:
        return _beaten(beaten[-1], lacking)
    return _undecided(standings[-1], lacking)


def check_axes(scan: Scan, index: np.ndarray, fitted: Fitted, tissue: np.ndarray) -> AxisCheck:
    """`fitted` needs `MAPS`. The verdict is on the table as it was used, `--flip` included."""
    fa = fitted.maps.get("plain_FA", fitted.maps["FA"])  # denoising would make neighbours alike
    fibres = Fibres(
        scan.image.grid, index[tissue], fa[0, tissue], fitted.maps["bvec_V1"][:, tissue]
    )
    return judge_axes(fibres, scan.raw_table.to_bvec_frame, scan.inputs.table.flip)
