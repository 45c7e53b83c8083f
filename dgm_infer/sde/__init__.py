"""Stochastic differential equations: the model, its schemes and its posterior."""
