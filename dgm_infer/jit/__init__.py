"""Faster forms of a function that a run repeats: recorded, fused, or compiled to C."""
