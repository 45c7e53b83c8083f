"""`sample`, `evidence` and `check`, with the plan and the loop that they share."""
