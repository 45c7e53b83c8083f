"""Integrators that keep to the manifold of a constraint."""
