"""Gradient tables in files: reading them, choosing one, and comparing it with the others."""
