"""The hidden layers that reproduce shape functions exactly."""
