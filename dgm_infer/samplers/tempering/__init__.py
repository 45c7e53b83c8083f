"""The methods that bridge from a base density to the posterior."""
