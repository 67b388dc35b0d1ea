"""The general back end: quadrature functions feed UFL forms, on any mesh."""
