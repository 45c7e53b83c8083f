"""Tuning across chains, in warm-up only."""
