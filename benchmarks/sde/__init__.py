"""Benchmarks of conditioned stochastic differential equations."""
