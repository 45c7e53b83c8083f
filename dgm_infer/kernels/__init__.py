"""An SDE's loops and the samplers' steps: in C where there is a compiler, else in torch."""
