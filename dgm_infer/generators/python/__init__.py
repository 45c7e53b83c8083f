"""Run ordinary Python, written for one draw, on a batch and with its gradient."""
