"""A conditioned SDE's path, cut into blocks that constrained HMC moves side by side."""
