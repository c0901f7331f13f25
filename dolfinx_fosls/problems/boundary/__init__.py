"""Boundary conditions, and the degrees of freedom that they fix."""
