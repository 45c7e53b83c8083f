"""The accuracy and speed of 3D pose inference."""
