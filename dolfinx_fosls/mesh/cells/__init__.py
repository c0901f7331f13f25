"""Cells of any shape: splitting them into simplices, and finding where they do not fit together."""
