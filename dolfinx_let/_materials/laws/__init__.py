"""The built-in materials, and those that JAX derives."""
