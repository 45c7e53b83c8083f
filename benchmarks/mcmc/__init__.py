"""Benchmarks that compare Markov transitions."""
