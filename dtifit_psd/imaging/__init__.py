"""Operations on images that know nothing of diffusion: filters, interpolation, tissue and masks."""
