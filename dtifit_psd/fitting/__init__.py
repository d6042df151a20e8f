"""From samples and a gradient table to tensors and maps. Arrays in, arrays out.

Voxels run along the last axis: samples are (volumes, voxels), and tensors are (6, voxels) in the
solver's orthonormal coordinates.
"""
