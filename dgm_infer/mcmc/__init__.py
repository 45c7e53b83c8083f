"""Markov kernels and their integrators, on a batch of chains."""
