"""The same problems for Mici, NumPyro, BlackJAX and Pyro. Nothing here imports dgm-infer."""
