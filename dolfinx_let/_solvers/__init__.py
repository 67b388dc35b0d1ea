"""The Newton loop, load stepping and linear solvers, for either back end."""
