"""The cost of a compiled leapfrog step."""
