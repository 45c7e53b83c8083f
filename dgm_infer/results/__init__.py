"""What a run leaves: its result, its diagnostics and its files."""
