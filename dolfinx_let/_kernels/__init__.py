"""How code is compiled, cached and vectorised."""
