"""The quadrature points of one rank: their laws, constants, state and tangents."""
