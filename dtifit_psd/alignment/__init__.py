"""Estimate how the subject moved between volumes. Nothing here corrects it."""
