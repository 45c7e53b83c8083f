"""Benchmarks of simulators whose Jacobians have structure."""
