"""A log density that the user writes down."""
