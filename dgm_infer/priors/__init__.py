"""Maps from standard-normal inputs to the priors that a user writes."""
