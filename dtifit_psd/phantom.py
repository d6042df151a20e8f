"""A synthetic head with known tensors, for the demo, the tests and the benchmarks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from isal import igzip
from nibabel.nifti1 import Nifti1Image

from dtifit_psd.alignment.poses import rotation_matrices, scaling
from dtifit_psd.imaging.resampling import Warp, resample

FILES = ("dwi.bval", "dwi.bvec", "mask.nii.gz", "truth.nii.gz", "dwi.nii.gz")
REVERSED_FILE = "reversed.nii.gz"
S0, WIDTH = 1000.0, 168.0  # the latter in mm, along x
FREE_WATER = 3e-3  # mm²/s


def spread_directions(count: int) -> np.ndarray:
    """Unit vectors (count, 3) that repel each other and each other's opposites."""
    height = (np.arange(count) + 0.5) / count
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    points = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
    for _ in range(100):
        apart = points[:, None] - np.concatenate([points, -points])
        squared_distance = np.maximum((apart**2).sum(axis=-1, keepdims=True), 1e-9)
        force = (apart / squared_distance**1.5).sum(axis=1)
        points += force * 0.5 / count**1.5
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points


def gradient_scheme(shells: Mapping[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """bvals (N,) and bvecs (N, 3) from {b-value: volumes}."""
    bvecs = [spread_directions(count) if b else np.zeros((count, 3)) for b, count in shells.items()]
    return np.repeat(list(shells), list(shells.values())).astype(float), np.concatenate(bvecs)


def rician(signal: np.ndarray, noise: float, rng: np.random.Generator) -> np.ndarray:
    """The magnitude of `signal` with complex Gaussian noise of this standard deviation."""
    real, imaginary = noise * rng.standard_normal((2, *signal.shape), np.float32)
    return np.hypot(signal + real, imaginary)


def _warped(volume: np.ndarray, warp: Warp) -> np.ndarray:
    moved = volume.T.copy()
    resample(moved, warp)
    return np.fmax(moved.T, 0)


@dataclass(frozen=True)
class Phantom:
    """Grey matter round two ventricles, with an arch, two columns and a ring of fibres."""

    shape: tuple[int, int, int] = (48, 56, 40)
    shells: Mapping[int, int] = field(default_factory=lambda: {0: 2, 1000: 18})
    snr: float = 15.0
    seed: int = 0
    preprocessed: bool = False  # float32 and zero outside the head, rather than raw int16
    # In mm²/s: tissue's kurtosis in any direction is this over its diffusivity. Fluid has none.
    restriction: float = 0.0
    motion: float = 0.0  # 1 is a restless adult, and comes with eddy currents along y
    distortion: float = 0.0  # the largest, in mm along y; its sign is that of the phase encoding
    water: float = 0.0  # the share of free water in the tissue

    def anatomy(self) -> tuple[np.ndarray, np.ndarray]:
        """The mask, and the tensors (voxels inside, 3, 3)."""
        axes = np.meshgrid(*((np.arange(n) - (n - 1) / 2) / n for n in self.shape), indexing="ij")
        mask = np.linalg.norm(axes, axis=0) < 0.42
        # Positions in units of the head's radius along x, so that directions are true to scale.
        x, y, z = (
            axis[mask] / 0.42 * n / self.shape[0] for axis, n in zip(axes, self.shape, strict=True)
        )
        zero = np.zeros_like(x)
        arch, ring = np.hypot(x, z + 0.25), np.hypot(x, y / 1.2)
        tracts = [  # where each lies, its direction, and its radial diffusivity
            ((abs(arch - 0.62) < 0.11) & (z > 0) & (abs(y) < 0.6), (z + 0.25, zero, -x), 0.1e-3),
            (
                np.hypot(abs(x) - 0.42 - 0.3 * z, y) < 0.17,
                (0.3 * np.sign(x), zero, zero + 1),
                0.2e-3,
            ),
            ((abs(ring - 0.72) < 0.12) & (abs(z) < 0.3), (-y / 1.44, x, 0.3 * x), 0.35e-3),
        ]
        tensors = np.tile(0.85e-3 * np.eye(3), (len(x), 1, 1))
        for inside, direction, radial in reversed(tracts):
            along = np.column_stack(direction)[inside]
            along /= np.linalg.norm(along, axis=1, keepdims=True)
            fibre = along[:, :, None] * along[:, None, :]
            tensors[inside] = radial * np.eye(3) + (1.7e-3 - radial) * fibre
        ventricles = ((abs(x) - 0.13) / 0.1) ** 2 + (y / 0.45) ** 2 + (z / 0.17) ** 2 < 1
        tensors[ventricles] = FREE_WATER * np.eye(3)
        return mask, tensors

    def poses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each volume, the head's rotation, and the affine from its voxels to the head's."""
        (bvals, bvecs), rng = gradient_scheme(self.shells), np.random.default_rng([self.seed, 1])
        steps = rng.normal(0, 0.6 / np.sqrt(len(bvals)), (len(bvals), 6))  # mm and degrees
        steps[len(bvals) // 2] += [1, -1.5, 1, 1.5, -1, 1]
        path = self.motion * (steps.cumsum(axis=0) - steps[0])
        size = WIDTH / self.shape[0]
        to_mm = scaling(size, -size * (np.array(self.shape) - 1) / 2)
        gradients = min(self.motion, 1) * bvecs * np.sqrt(bvals / max(bvals.max(), 1))[:, None]
        for position, gradient in zip(path, gradients, strict=True):
            movement, eddy = scaling(1, position[:3]), np.eye(4)
            movement[:3, :3] = rotation_matrices(np.radians(position[3:]))
            eddy[1] += np.append(0.02 * gradient, gradient.sum() / 2)
            yield movement[:3, :3], np.linalg.inv(eddy @ movement @ to_mm) @ to_mm

    def displacement(self, voxels: np.ndarray) -> np.ndarray:
        """In mm, at `voxels` (3, ...): a peak low in the front, and a dip behind it."""
        x, y, z = ((v - (n - 1) / 2) / n for v, n in zip(voxels, self.shape, strict=True))
        peak = np.exp(-(x**2 + (y - 0.28) ** 2 + (z + 0.05) ** 2) / 0.03)
        dip = np.exp(-((abs(x) - 0.25) ** 2 + (y + 0.15) ** 2 + z**2) / 0.03)
        return self.distortion * (peak - dip / 2)

    @cached_property
    def _distortion(self) -> Warp:
        """Each voxel shows the point that is displaced to it, which is found by iteration."""
        voxels, shift = np.indices(self.shape).astype(float), np.zeros(self.shape)
        for _ in range(20):
            source = voxels - np.multiply.outer([0, 1, 0], shift)
            shift = self.displacement(source) * self.shape[0] / WIDTH
        field = np.stack([np.transpose(each) for each in (shift, np.gradient(shift, axis=1))])
        return Warp.affine(np.eye(4))._replace(
            field=field.astype("f4", order="C"), direction=np.array([0, -1, 0, -1])
        )

    def as_scanned(self) -> "Phantom":
        """With all that `--align` and a reversed run correct."""
        return replace(self, motion=2, distortion=7, snr=max(self.snr, 30))

    def volumes(self) -> Iterator[np.ndarray]:
        """Each noisy volume in turn, in the order of `gradient_scheme`."""
        (mask, tensors), rng = self.anatomy(), np.random.default_rng(self.seed)
        restriction = np.where(tensors[:, 0, 0] < FREE_WATER, self.restriction, 0)
        for b, g, (turn, to_head) in zip(*gradient_scheme(self.shells), self.poses(), strict=True):
            volume, seen = np.zeros(self.shape, np.float32), g @ turn
            gaussian_decay = b * tensors.reshape(-1, 9) @ np.outer(seen, seen).ravel()
            volume[mask] = S0 * np.exp(-gaussian_decay * (1 - b * restriction / 6))
            if self.water:
                volume[mask] += self.water * (S0 * np.exp(-b * FREE_WATER) - volume[mask])
            if self.distortion:
                volume = _warped(volume, self._distortion)
            if self.motion:
                volume = _warped(volume, Warp.affine(to_head))
            volume = rician(volume, S0 / self.snr, rng)
            yield volume * mask if self.preprocessed else np.rint(volume).astype(np.int16)

    def write(self, folder: Path) -> None:
        """Write `FILES`, and if it is distorted, a reference of the opposite phase encoding.

        The truth is in FSL's order and frame, in mm²/s.
        """
        folder.mkdir(parents=True, exist_ok=True)
        bvals, bvecs = gradient_scheme(self.shells)
        np.savetxt(folder / "dwi.bval", bvals[None], "%g")
        np.savetxt(folder / "dwi.bvec", bvecs.T, "%.6f")
        mask, tensors = self.anatomy()
        truth = np.zeros((*self.shape, 6), np.float32)
        truth[mask] = tensors[:, *np.triu_indices(3)]
        self._image(mask.astype(np.uint8)).to_filename(folder / "mask.nii.gz")
        self._image(truth).to_filename(folder / "truth.nii.gz")
        if self.distortion:
            opposite = replace(self, seed=self.seed + 1, distortion=-self.distortion)
            self._image(next(opposite.volumes())).to_filename(folder / REVERSED_FILE)

        header = self._image(np.zeros(1, np.float32 if self.preprocessed else np.int16)).header
        header.set_data_shape((*self.shape, len(bvals)))
        header.set_qform(header.get_sform())
        header.set_slope_inter(1, 0)
        with igzip.IGzipFile(folder / "dwi.nii.gz", "wb", mtime=0) as file:
            header.write_to(file)
            for volume in self.volumes():
                file.write(volume.tobytes("F"))

    def _image(self, data: np.ndarray) -> Nifti1Image:
        affine = np.diag([-1.0, 1, 1, 0]) * WIDTH / self.shape[0]
        affine[:, 3] = *(-affine.diagonal()[:3] * (np.array(self.shape) - 1) / 2), 1
        image = Nifti1Image(data, affine)
        image.set_qform(affine, 1)
        image.set_sform(affine, 1)
        image.header.set_xyzt_units("mm")
        return image


PHANTOM = Phantom()
KURTOSIS_PHANTOM = Phantom(shells={0: 6, 1000: 30, 2000: 30}, snr=40, restriction=0.55e-3)
WET_PHANTOM = Phantom(shells={0: 6, 500: 30, 1200: 30}, snr=40, water=0.15)
