"""Test a gradient table for flipped, swapped or rotated axes, by how well fibres continue.

A wrong table turns every tensor by the same orthogonal matrix. That changes no angle between
neighbours, only which neighbour a fibre points at, so one fit serves every candidate.
"""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.options import AXES
from dtifit_psd.notes import name_count
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc.continuity import Fibres, Votes, votes_ahead, votes_beside
from dtifit_psd.qc.rotation import Measure, best_rotation, degrees_between, lead_over, sharpness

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
SURE, SURELY_BEATEN, WORTH_TELLING = 4.0, 6.0, 2.0
SURELY_BEATEN_BESIDE = 5.0
# Of the possible votes from adjacent voxels. Ghosts and fat can win fewer with great regularity.
LEAST_COHERENCE, HINT_OF_COHERENCE = 0.1, 0.05
THIN, COARSE = 8, 4.0  # slices, and mm
# The largest eigenvalue of the fibres' scatter. Tuned: brains have up to 0.44, and calves 0.70.
PARALLEL = 0.6
# The lead and the degrees by which a rotation must beat an arrangement, on each measure. Tuned on
# 16 whole brains, where the best rotation had at most 2.2 and 8 by the first, and 3.7 and 13 by the
# second. A header's rotation is not fitted to the votes, and so needs less of a lead.
ROTATED_AHEAD, ROTATED_BESIDE = (3.5, 5.0), (4.0, 15.0)
# A peak of the first measure condemns a table only with this lead on the second, and else casts
# doubt on it only beyond so many degrees. Tuned on the project's phantom, whose few smooth tracts
# put that peak 15 degrees out, with leads of up to 1.5.
BIASED_PEAK, SECONDED = 20.0, 2.5
SAME_ROTATION = 6.0  # degrees; the search is good to about this
CANNOT_TELL = "Cannot tell whether the axes are right"


@dataclass(frozen=True)
class AxisCheck:
    verdict: str  # "ok", "wrong" or "cannot tell"
    transform: np.ndarray | None  # to apply to the file's vectors; None where the data cannot tell
    confidence: float  # the best candidate's lead over its closest rival, in standard errors
    scores: np.ndarray  # of CANDIDATES, with the best as 1
    seeds: int
    finding: str
    contenders: tuple[str, ...] = ()  # arrangements of the file's axes that remain, best first
    rotation: float | None = None  # degrees from the nearest arrangement, where a rotation beats it


def name_transform(transform: np.ndarray) -> str:
    """What each new component is: "-x y z" negates x."""
    signs = ("-" if row.sum() < 0 else "" for row in transform)
    axes = (AXES[np.abs(row).argmax()] for row in transform)
    return " ".join(sign + axis for sign, axis in zip(signs, axes, strict=True))


def _are_parallel(fibres: Fibres) -> bool:
    """The votes then follow the organ's shape and the image's blur, whatever the table."""
    return bool(np.linalg.eigvalsh(fibres.scatter)[-1] > PARALLEL)


def _what_is_lacking(fibres: Fibres, votes: Votes) -> str:
    grid = fibres.grid
    slices, longest_edge = min(grid.shape), grid.voxel_size.max()
    lacks = []
    if slices == 1:
        lacks.append("one slice cannot show the sign of the axis through it")
    elif slices < THIN:
        lacks.append(f"{slices} slices show little of how fibres run through them")
    if longest_edge > COARSE:
        lacks.append(f"voxels of {longest_edge:.2g} mm are wider than most tracts")
    if votes.by_block.shape[1] < LEAST_BLOCKS:
        lacks.append(f"only {name_count(votes.seeds, 'voxel is', 'voxels are')} anisotropic tissue")
    elif _are_parallel(fibres):
        lacks.append("the fibres are nearly parallel, as in muscle or a cord")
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
    finding = f"{CANNOT_TELL}: {lacking}"
    if standing.leads[0] >= WORTH_TELLING and _is_coherent(standing.votes):
        finding += (
            f". Another arrangement, {standing.name(standing.best)}, is ahead of the table by "
            f"{standing.leads[0]:.1f} standard errors, but that lead is too small"
        )
    if 0 in standing.contenders and 0 < len(rivals) < len(CANDIDATES) - 1:
        remaining = f", all but {' and '.join(rivals)}" if len(rivals) <= 3 else ""
        finding += (
            f". {len(CANDIDATES) - 1 - len(rivals)} of the 23 alternatives are ruled out{remaining}"
        )
    return standing.check("cannot tell", f"{finding}. Check a whole brain from the same protocol")


def _by_arrangement(standings: list[_Standing], lacking: str) -> AxisCheck:
    # Neither measure decides for a candidate that the other has ruled out.
    agreed = [s for s in standings if all(s.best in other.contenders for other in standings)]
    if settled := [standing for standing in agreed if standing.is_settled]:
        return _settled(settled[0])
    if beaten := [standing for standing in standings if standing.is_beaten]:
        return _beaten(beaten[-1], lacking)
    return _undecided(standings[-1], lacking)


class _Rotations:
    """The best rotation by one `measure`, sought from the arrangement that leads its `standing`."""

    def __init__(self, measure: Measure, standing: _Standing, limits: tuple[float, float]) -> None:
        self.measure, self.standing = measure, standing
        self.peak = best_rotation(measure, CANDIDATES[standing.best])
        self.nearest = self._nearest_of(CANDIDATES)
        self.is_near_given = np.array_equal(self.nearest, np.eye(3))
        self.degrees = float(degrees_between(self.nearest, self.peak))
        self.lead = lead_over(measure, self.peak, self.nearest)
        self.beats_arrangements = self.lead >= limits[0] and self.degrees >= limits[1]

    def _nearest_of(self, matrices: np.ndarray) -> np.ndarray:
        return matrices[degrees_between(matrices, self.peak).argmin()]

    def from_header(self, affine: np.ndarray) -> AxisCheck | None:
        """The verdict if the peak is the scan's own tilt, applied or undone."""
        to_world = from_bvec_frame("world", affine)
        matrix = self._nearest_of(np.concatenate([to_world.T @ CANDIDATES, to_world @ CANDIDATES]))
        degrees = float(degrees_between(self.nearest, matrix))
        if degrees < 1 or degrees_between(matrix, self.peak) > SAME_ROTATION:
            return None
        lead = lead_over(self.measure, matrix, self.nearest)
        # A table that is wrong in any case has no benefit of the doubt.
        needed = ROTATED_AHEAD[0] if self.is_near_given else WORTH_TELLING
        if lead < needed or lead_over(self.measure, self.peak, matrix) >= ROTATED_AHEAD[0]:
            return None
        finding = (
            f"The table is rotated by the scan's own tilt of {degrees:.0f} degrees, as when the "
            "scanner's axes are mistaken for the image's, and so every direction is wrong. The "
            f"header's rotation beats every flip and swap by {lead:.1f} standard errors"
        )
        check = self.standing.check("wrong", finding, matrix * self.standing.flips)
        return replace(check, confidence=lead, contenders=(), rotation=degrees)

    def free(self) -> AxisCheck | None:
        """The verdict if the peak beats every arrangement. It is too rough to give a table."""
        if not self.beats_arrangements:
            return None
        besides = "" if self.is_near_given else " from the nearest flip or swap"
        finding = (
            f"The table is rotated against the image by about {self.degrees:.0f} degrees{besides}, "
            f"and so every direction is wrong: that rotation leads by {self.lead:.1f} standard "
            "errors. If the image was resampled or its header changed, rotate the table by the "
            "same transform, or fit the original"
        )
        check = self.standing.check("wrong", finding)
        return replace(check, confidence=self.lead, contenders=(), rotation=self.degrees)


def _in_doubt(check: AxisCheck, lacking: str) -> AxisCheck:
    """`check` without its table, which a rotation beats on anatomy too poor to be trusted."""
    verdict, opening = "cannot tell", CANNOT_TELL
    if check.verdict == "wrong":
        verdict, opening = "wrong", "The table's axes look wrong, and the right ones are unknown"
    finding = (
        f"{opening}: a rotation does better than any flip or swap, but {lacking}. Check a whole "
        "brain from the same protocol"
    )
    return replace(check, verdict=verdict, transform=None, finding=finding)


def judge_axes(fibres: Fibres, file_to_bvec: np.ndarray, flip: tuple[str, ...] = ()) -> AxisCheck:
    """The verdict on the table that gave `fibres`, whose directions are in the bvec frame.

    `file_to_bvec` is the table's `to_bvec_frame`, and `flip` the axes negated since it was read.
    """
    file_to_voxel = from_bvec_frame("voxel", fibres.grid.affine) @ file_to_bvec

    def ahead(matrices: np.ndarray) -> Votes:
        return votes_ahead(fibres, file_to_voxel @ matrices @ file_to_bvec.T)

    def beside(matrices: np.ndarray) -> Votes:
        return votes_beside(fibres, file_to_voxel @ matrices @ file_to_bvec.T)

    far, near = ahead(CANDIDATES), beside(CANDIDATES)
    measures = (far, SURELY_BEATEN), (near, SURELY_BEATEN_BESIDE)
    standings = [_Standing(votes, lead, flip) for votes, lead in measures if _can_count(votes)]
    lacking = _what_is_lacking(fibres, near)
    if not standings or _are_parallel(fibres):
        finding = f"{CANNOT_TELL}: {lacking}"
        return AxisCheck("cannot tell", None, 0.0, np.zeros(len(CANDIDATES)), near.seeds, finding)

    check = _by_arrangement(standings, lacking)
    if has_room := _can_count(far):
        rotations = _Rotations(ahead, standings[0], ROTATED_AHEAD)
    elif check.transform is not None:
        rotations = _Rotations(beside, standings[0], ROTATED_BESIDE)
    else:
        return check
    is_seconded = lead_over(beside, rotations.peak, rotations.nearest) >= SECONDED
    rotated = rotations.from_header(fibres.grid.affine)
    is_trusted = is_seconded or rotated is not None
    if not rotated and (is_seconded or rotations.degrees > BIASED_PEAK):
        rotated = rotations.free()
    fibre_axes = np.linalg.eigh(fibres.scatter)[1].T @ file_to_bvec
    # Thin slabs bias the second measure's peak, so it can only withhold a table.
    is_clear = has_room and sharpness(ahead, rotations.peak, fibre_axes) >= SURE
    if rotated and is_clear and is_trusted:
        return rotated
    if check.transform is None:
        return check
    if rotated:
        return _in_doubt(check, "only one of the two measures says so" if is_clear else lacking)
    tested = "A rotation could go unseen here"
    if rotations.beats_arrangements:
        tested = (
            f"A rotation of about {rotations.degrees:.0f} degrees is not ruled out: one of the two "
            "measures favours it"
        )
    elif is_clear:
        tested = "No rotation does clearly better"
    return replace(check, finding=f"{check.finding}. {tested}")


def check_axes(scan: Scan, index: np.ndarray, fitted: Fitted, tissue: np.ndarray) -> AxisCheck:
    """`fitted` needs `MAPS`. The verdict is on the table as it was used, `--flip` included."""
    fa = fitted.maps.get("plain_FA", fitted.maps["FA"])  # denoising would make neighbours alike
    fibres = Fibres(
        scan.image.grid, index[tissue], fa[0, tissue], fitted.maps["bvec_V1"][:, tissue]
    )
    return judge_axes(fibres, scan.raw_table.to_bvec_frame, scan.inputs.table.flip)
