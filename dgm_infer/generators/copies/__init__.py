"""Working copies of a user's model, which run on a chosen device and dtype."""
