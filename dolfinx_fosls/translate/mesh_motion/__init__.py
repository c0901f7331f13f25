"""Training the positions of the mesh's vertices."""
