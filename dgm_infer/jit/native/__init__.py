"""Lower torch functions to programs on single numbers, and run those in C."""
