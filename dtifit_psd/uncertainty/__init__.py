"""How noisy a scan is, and how far that leaves each voxel's fit from the truth."""
