"""`Generator` and its kinds, and the working copies that a run makes of them."""
