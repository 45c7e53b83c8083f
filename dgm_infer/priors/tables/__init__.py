"""Tables of the quantile functions that have no closed form."""
