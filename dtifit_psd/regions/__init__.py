"""Tables of the maps' values in labelled regions."""
