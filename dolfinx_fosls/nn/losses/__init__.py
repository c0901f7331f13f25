"""The least-squares functional as a torch loss."""
