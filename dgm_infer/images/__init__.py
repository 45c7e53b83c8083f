"""Turn people's pictures and masks into the digits that the MNIST models know."""
