"""Loops over many small steps: compiled where there is a C compiler, else in torch."""
