"""Finding the cell of a point."""
