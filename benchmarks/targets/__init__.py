"""How well conditioning detects data that the model cannot explain."""
