"""Level sets become each cell's fractions and normals."""
