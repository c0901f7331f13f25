"""Multigrid and auxiliary spaces for the iterative solver."""
