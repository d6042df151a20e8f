"""Find every volume's pose, from coarse to fine.

`prediction` compares the volumes within each group of like contrast, `linking` places the groups
against each other, and `system` moves all the volumes at once, under priors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dtifit_psd.alignment.acquisition import Acquisition
from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.linking import LEAST_AGREEMENTS, Link, choose_patches
from dtifit_psd.alignment.poses import EDDY, EDDY_TERMS, FIRST_ORDER, GAIN, HEAD, SHIFT, Poses
from dtifit_psd.alignment.prediction import Comparison, Predictor
from dtifit_psd.alignment.scales import Anatomy, Scale
from dtifit_psd.alignment.system import EXACT, System, apparent
from dtifit_psd.imaging.subsampling import median


class Level(NamedTuple):
    blur: float  # of the tissue's radius
    points: int
    most_steps: int


# Tuned on planted motion: the levels, the least blur in cells, the least error in mm of a link, and
# how many of a level's points there are to one of its patches.
LEVELS = (Level(0.14, 1200, 10), Level(0.065, 2000, 4), Level(0.02, 4000, 4))
LEAST_BLUR, LINK_ERROR, POINTS_A_PATCH = 0.42, 0.1, 4
# These are chosen.
SETTLED = 0.02  # of the blur: a shorter step ends a level
FINER = 0.6  # of the least agreement, once a coarser level has met it; noise lowers it in detail
FAR = 0.15  # of the radius: a volume whose centre is further off starts from there


@dataclass
class Search:
    """The state of the search under one phase axis."""

    anatomy: Anatomy
    acquisition: Acquisition
    anchor: np.ndarray
    axis: int
    unknowns: np.ndarray  # (volumes, any); see `poses`
    # By each group's first volume:
    links: dict[int, Link] = field(default_factory=dict)  # with its place against the anchor
    predictors: dict[int, Predictor] = field(default_factory=dict)

    def poses(self, rows: np.ndarray | slice = slice(None)) -> Poses:
        return Poses.of(self.unknowns[rows], self.axis, self.anatomy.centre, self.anatomy.radius)

    def compare(self, scale: Scale, cells: np.ndarray) -> Iterator[tuple[np.ndarray, Comparison]]:
        """Each group that has something to compare."""
        for rows in (rows for rows in self.acquisition.groups if len(rows) > 1):
            if rows[0] not in self.predictors:
                table = self.acquisition.bvals[rows], self.acquisition.bvecs[rows]
                self.predictors[rows[0]] = Predictor(*table)
            samples = scale.sample(rows, self.poses(rows), cells)
            samples *= np.exp(self.unknowns[rows, GAIN], dtype=np.float32)[:, None, None]
            if found := self.predictors[rows[0]].compare(samples):
                yield rows, found

    def misfit(self, scale: Scale, cells: np.ndarray) -> float:
        """The mean over the volumes. It changes as the logarithm of their residuals' variance."""
        misfits = ((len(rows) - 1) * found.misfit for rows, found in self.compare(scale, cells))
        return sum(misfits) / max(len(self.unknowns) - len(self.acquisition.groups), 1)

    def _against_anchor(self, rows: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(self.unknowns))
        weights[self.anchor] = -1 / len(self.anchor)
        weights[rows] = 1 / len(rows)
        return weights

    def system(self, scale: Scale, cells: np.ndarray) -> System:
        anatomy, terms = self.anatomy, self.unknowns[:, EDDY].shape[1]
        system = System(self.unknowns, self.acquisition, anatomy.radius)
        for rows, found in self.compare(scale, cells):
            moves = anatomy.jacobian(found.samples[:, 1:], cells[:, found.points], self.axis, terms)
            system.add_group(rows, found, np.concatenate([moves, found.samples[:, :1]], axis=1))
        system.hold(self._against_anchor(self.anchor), self.axis, np.zeros(6), np.full(6, EXACT))
        for rows in self.acquisition.groups:
            if link := self.links.get(rows[0]):
                errors = np.hypot(link.errors, LINK_ERROR * system.unit)
                system.hold(self._against_anchor(rows), self.axis, link.change, errors)
        return system

    def descend(self, scale: Scale, cells: np.ndarray, most_steps: int) -> None:
        for _ in range(most_steps):
            step = self.system(scale, cells).solve()
            lengths = np.abs(step[:, :GAIN]).max(axis=1) / scale.width
            step[:, GAIN] = step[:, GAIN].clip(-0.5, 0.5)
            self.unknowns = self.unknowns + step / np.maximum(lengths, 1)[:, None]
            if lengths.max() < SETTLED:
                break

    def link_groups(self, scale: Scale, count: int) -> None:
        others = [rows for rows in self.acquisition.groups if rows is not self.anchor]
        if not others:
            return
        earlier, self.links = self.links, {}
        choices = choose_patches(scale, self.anchor, others[0], count)
        for number, patches in enumerate(choices):
            unlinked = [rows for rows in others if rows[0] not in self.links]
            if not (unlinked and patches.cells.size):
                continue
            target = patches.pattern(self.anchor, self.unknowns, self.axis)
            positions = self.unknowns @ apparent(self.unknowns.shape[1], self.axis)
            for rows in unlinked:
                link = patches.link(target, rows, self.unknowns, self.axis)
                was_linked = rows[0] in earlier and earlier[rows[0]].patches == number
                if link and link.agreement >= LEAST_AGREEMENTS[number] * (
                    FINER if was_linked else 1
                ):
                    place = self._against_anchor(rows) @ positions + link.change
                    self.links[rows[0]] = link._replace(change=place, patches=number)


class Registration(NamedTuple):
    poses: Poses  # with the head at the anchor group's mean position
    anatomy: Anatomy
    acquisition: Acquisition
    anchor: np.ndarray  # that group's rows
    # For each volume, and NaN for one that has no other to be compared with:
    errors: np.ndarray  # (volumes, 6): of its shift and turn, in mm, from its own image alone
    scatter: np.ndarray  # about its prediction, over the usual in its group
    correlation: np.ndarray  # with its prediction
    links: dict[int, Link]
    # The share of the residuals' variance that the poses remove, at points that were not fitted.
    improvement: float


def merged(parts: list[tuple[np.ndarray, Registration]], whole: Acquisition) -> Registration:
    """One from those of some rows each, whose poses have one frame. The largest leads."""
    leading_rows, leading = max(parts, key=lambda part: len(part[0]))
    found = [each for _, each in parts]
    order = np.concatenate([rows for rows, _ in parts]).argsort()

    def joined(name: str) -> np.ndarray:
        return np.concatenate(list(map(attrgetter(name), found)))[order]

    groups = [rows[group] for rows, each in parts for group in each.acquisition.groups]
    return Registration(
        Poses(joined("poses.movements"), joined("poses.fields"), leading.poses.axis),
        leading.anatomy,
        whole._replace(groups=groups),
        leading_rows[leading.anchor],
        joined("errors"),
        joined("scatter"),
        joined("correlation"),
        {rows[first]: link for rows, each in parts for first, link in each.links.items()},
        leading.improvement,
    )


def _start(anatomy: Anatomy, acquisition: Acquisition) -> np.ndarray:
    """Each volume at its group's brightness, and at rest unless its centre of mass is far off."""
    unknowns = np.zeros((len(anatomy.volumes), 6 + FIRST_ORDER + 1))
    brightness, centres = np.zeros(len(unknowns)), np.zeros((len(unknowns), 3))
    for row, volume in enumerate(anatomy.volumes):
        present = volume[::2, ::2, ::2]
        brightness[row] = mean = np.nanmean(present) if not np.isnan(present).all() else 0
        if not np.isnan(mean * present.sum()) and (bright := np.nonzero(present > mean))[0].size:
            centres[row] = 2 * np.mean(bright[::-1], axis=1) * anatomy.spacing
        else:
            centres[row] = np.nan
    for rows in acquisition.groups:
        ratios = median(brightness[rows]) / np.maximum(brightness[rows], 1e-9)
        unknowns[rows, GAIN] = np.log(ratios.clip(0.2, 5))
        if (known := rows[np.isfinite(centres[rows, 0])]).size > 1:
            offsets = (centres[known] - centres[known[0]]) * anatomy.followed
            offsets -= np.sort(offsets, axis=0)[len(known) // 2]
            is_far = np.linalg.norm(offsets, axis=1) > FAR * anatomy.radius
            unknowns[known, SHIFT] = offsets * is_far[:, None]
    return unknowns


@np.errstate(all="ignore")
def register(
    series: CoarseSeries,
    acquisition: Acquisition,
    axis: int | None = None,
    jobs: int = 1,
    second_order: bool = False,
    tick: Callable[[int], object] = lambda count: None,
) -> Registration | None:
    """None if the image is too small or too empty. Without the phase `axis`, the best one is found.

    `tick` is told of each of the `LEVELS`.
    """
    series.drop_dark_slices(acquisition.groups)
    anchor = acquisition.anchor(np.array([np.nansum(volume) for volume in series.volumes]))
    anatomy = Anatomy(series, anchor)
    if not anatomy.is_usable:
        return None
    start = _start(anatomy, acquisition)
    axes = np.flatnonzero(anatomy.followed).tolist() if axis is None else [axis]
    searches = [Search(anatomy, acquisition, anchor, each, start) for each in axes]
    searches = searches if acquisition.bvals.any() else searches[:1]
    scale = None
    for number, level in enumerate(LEVELS):
        width = max(level.blur * anatomy.radius, LEAST_BLUR * anatomy.cell_width)
        if scale is None or width < 0.8 * scale.width:
            scale = Scale(anatomy, width, jobs)
        elif number > 1:  # the cells are too coarse for more detail
            break
        cells = scale.edge_points(template := scale.mean(anchor), level.points)
        search = searches[0]
        if number == 0:
            search.descend(scale, cells, level.most_steps)
            searches = [replace(other, unknowns=_rigid_part(search)) for other in searches[1:]]
            for other in searches:
                other.descend(scale, cells, 2)
            searches.append(search)
        else:
            if len(searches) > 1:
                for each in searches:
                    each.descend(scale, cells, 2)
                searches = [search := min(searches, key=lambda s: s.misfit(scale, cells))]
            if second_order and number == len(LEVELS) - 1:
                more = np.zeros((len(EDDY_TERMS) - FIRST_ORDER, 1))
                search.unknowns = np.insert(search.unknowns, GAIN, more, axis=1)
            search.descend(scale, cells, 1)
            search.link_groups(scale, level.points // POINTS_A_PATCH)
            search.descend(scale, cells, level.most_steps - 1)
        tick(1)
    assert scale
    return _conclude(search, scale, scale.edge_points(template, cells.shape[1], draw=1))


def _rigid_part(search: Search) -> np.ndarray:
    unknowns = search.unknowns.copy()
    unknowns[:, HEAD] = unknowns @ apparent(unknowns.shape[1], search.axis)
    unknowns[:, EDDY] = 0
    return unknowns


def _conclude(search: Search, scale: Scale, cells: np.ndarray) -> Registration:
    """Judge the search at `cells` that it has not seen."""
    count = len(search.unknowns)
    scatter, correlation = np.full((2, count), np.nan)
    errors = np.full((count, 6), np.nan)
    information = search.system(scale, cells).blocks[:, HEAD, HEAD]
    for rows, found in search.compare(scale, cells):
        scatter[rows], correlation[rows] = found.scatter, found.correlation
        variances = np.linalg.inv(information[rows]).diagonal(axis1=1, axis2=2)
        errors[rows] = np.sqrt(variances) * np.maximum(found.scatter, 1)[:, None]
    at_rest = np.zeros_like(search.unknowns)
    at_rest[:, GAIN] = search.unknowns[:, GAIN]
    unmoved = replace(search, unknowns=at_rest, predictors={})
    unmoved.misfit(scale, cells)  # its predictors' first variances are only a guess
    improvement = -np.expm1(search.misfit(scale, cells) - unmoved.misfit(scale, cells))
    judged = errors, scatter, correlation, search.links, float(improvement)
    poses = search.poses()
    poses.fields[~search.acquisition.gradients.any(axis=1)] = 0  # rather than nearly so
    return Registration(poses, search.anatomy, search.acquisition, search.anchor, *judged)
