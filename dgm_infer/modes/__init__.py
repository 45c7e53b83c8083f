"""Separate modes: finding them, weighing them, and moving between them."""
