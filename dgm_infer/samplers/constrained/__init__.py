"""Constrained HMC and its relatives, on the manifold of a generator, a density or a path."""
