"""Pure batched transitions, and the settings that choose them."""
