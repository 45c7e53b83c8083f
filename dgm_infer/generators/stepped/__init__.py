"""Flow-matching and diffusion models, as fixed numbers of deterministic steps from noise."""
