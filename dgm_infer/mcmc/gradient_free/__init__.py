"""Updates of blocks of inputs that need no gradient."""
