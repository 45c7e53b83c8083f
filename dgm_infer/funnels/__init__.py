"""Funnels, in which one input sets the scale of others: finding them, and moving along them."""
