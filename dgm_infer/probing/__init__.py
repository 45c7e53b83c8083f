"""Checks on a model before sampling, and the choice of how to differentiate it."""
