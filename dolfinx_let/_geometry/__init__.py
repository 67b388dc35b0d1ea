"""Shapes, level sets and images become per-cell fractions and normals."""
