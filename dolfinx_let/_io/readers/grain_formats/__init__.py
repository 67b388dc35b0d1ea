"""The formats of orientations and of grain maps."""
