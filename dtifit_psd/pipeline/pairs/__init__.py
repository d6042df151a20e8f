"""Series that are joined or reversed: how their references compare."""
