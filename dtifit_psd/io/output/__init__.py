"""Writing maps: their formats and headers, and putting a set of files in place at once."""
