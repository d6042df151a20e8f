"""Copy the demo's scan with three common faults, to see how each is reported.

python examples/spoil_scan.py demo bad
"""

import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

source, target = map(Path, sys.argv[1:])
target.mkdir(parents=True, exist_ok=True)
image = nib.load(source / "dwi.nii.gz")
signal, directions = np.asarray(image.dataobj).copy(), np.loadtxt(source / "dwi.bvec")

directions[1] *= -1  # a converter flipped the table's y axis
signal[:, :, 20:25:2, 7] //= 3  # three slices of volume 7 lost signal
signal[..., 19] = np.roll(signal[..., 19], 2, axis=1)  # the head moved before the last volume

nib.Nifti1Image(signal, image.affine, image.header).to_filename(target / "dwi.nii.gz")
np.savetxt(target / "dwi.bvec", directions, "%.6f")
shutil.copy(source / "dwi.bval", target)
