"""The normal equations of a slab and their solvers."""
