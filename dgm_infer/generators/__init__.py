"""`Generator` and its kinds, and the maps from normal inputs to other distributions."""
