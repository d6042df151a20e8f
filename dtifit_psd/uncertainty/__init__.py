"""How noisy a scan is, and how far that leaves each voxel's fit from the truth."""

NOISE_MAPS = ("noise", "SNR")
STANDARD_ERRORS = ("FA_sd", "MD_sd", "AD_sd", "RD_sd")
ERROR_BARS = (*STANDARD_ERRORS, "V1_cone")
