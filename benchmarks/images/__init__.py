"""The accuracy of preparing photos of digits."""
