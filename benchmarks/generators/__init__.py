"""Flows and diffusions as priors."""
