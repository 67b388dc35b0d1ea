"""One reader for each family of image formats, and what the readers share."""
