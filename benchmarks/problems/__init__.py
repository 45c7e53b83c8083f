"""Problems that dgm-infer and its peers share, in NumPy alone."""
