"""The approximate samplers of a `BlackBox`."""
