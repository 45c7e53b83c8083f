"""Exact observations that fix the noise, so that the parameters have a density of their own."""
