"""The processes of a `torchrun` job: their sums, their GPUs, and whether they make one call."""
