"""Denoise the field of tensors, between each voxel's own fit and the constraint.

A voxel's fit and its precision hold all that its samples know, so nothing here reads a sample.
Either method ends with a Gaussian for each voxel, and the constraint then projects that
onto the cone as it would a plain fit.
"""
