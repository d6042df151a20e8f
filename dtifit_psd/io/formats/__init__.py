"""Image formats other than NIfTI. Each reader gives an `Image`, and loads only when needed."""
