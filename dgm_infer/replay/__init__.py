"""Run a much-repeated function as a recorded list of tensor operations."""
