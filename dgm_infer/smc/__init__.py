"""Sequential Monte Carlo, which finds the chains' initial states."""
