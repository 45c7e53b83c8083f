"""From a file of 2D keypoints to a report on the 3D pose."""
