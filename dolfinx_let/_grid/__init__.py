"""The tuned back end: uniform periodic grids, matrix-free and Fourier-preconditioned."""
