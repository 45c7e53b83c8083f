"""A NumPy simulator without derivatives."""
