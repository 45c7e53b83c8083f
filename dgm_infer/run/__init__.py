"""The sampling loop: start, warm-up, draws, result and diagnostics."""
