"""Rewrite a network's graph, operation by operation, so that it gives the same for less work."""
