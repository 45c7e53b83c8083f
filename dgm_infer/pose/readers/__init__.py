"""From a detector's files, or from Python values, to a list of `Detection`."""
