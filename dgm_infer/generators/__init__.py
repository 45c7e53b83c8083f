"""`Generator` and its subclasses, and the working copies that a run makes of them."""
