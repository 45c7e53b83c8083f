"""The posterior of a generator that is conditioned on observations."""
