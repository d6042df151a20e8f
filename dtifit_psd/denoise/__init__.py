"""Denoise the field of tensors, between each voxel's own fit and the constraint.

A voxel's fit and its precision hold all that its samples know of a tensor. Only for a model that
`denoises_samples` are they read again, in each round. Either method ends with a Gaussian for each
voxel, and the constraint then projects that onto the cone as it would a plain fit.
"""
