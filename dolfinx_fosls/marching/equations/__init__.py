"""What each PDE minimises on a slab, and how large that makes its error."""
