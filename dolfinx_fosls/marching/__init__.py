"""Time-dependent problems on a spatial mesh: least squares on one slab of prisms after another."""

from dolfinx_fosls.marching.interface import march
from dolfinx_fosls.marching.run import Run, Slab, Snapshot

__all__ = ["Run", "Slab", "Snapshot", "march"]
