"""Conditioned generators: energies, constraints and the checks on them."""
