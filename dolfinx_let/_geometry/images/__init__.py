"""Images, and the fractions and normals that their voxels give."""
