"""Case files, images and results."""
