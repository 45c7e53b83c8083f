"""Likelihoods of several parts: outputs by name, distributions, and censored values."""
