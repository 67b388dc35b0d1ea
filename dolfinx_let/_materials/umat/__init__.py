"""Abaqus-style routines as materials."""
