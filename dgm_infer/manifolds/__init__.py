"""Constrained systems, and projection onto their manifolds."""
