"""Matrices, and the direct and iterative methods that solve with them."""
