"""Jacobians and their Gram matrices, by structure."""
