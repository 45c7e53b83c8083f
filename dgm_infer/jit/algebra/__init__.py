"""Programs on single numbers, solved for their inputs, differentiated and run."""
