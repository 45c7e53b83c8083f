"""Markov kernels on a batch of chains: their interface, and Hamiltonian Monte Carlo."""
