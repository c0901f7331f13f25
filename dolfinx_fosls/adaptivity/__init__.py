"""The adaptive loop: solve, estimate, mark, refine."""

from dolfinx_fosls.adaptivity.checkpoint import Checkpoint, read_checkpoint
from dolfinx_fosls.adaptivity.history import History, Level
from dolfinx_fosls.adaptivity.interface import adapt, adapt_levels
from dolfinx_fosls.adaptivity.loop import AdaptiveRun
from dolfinx_fosls.adaptivity.marking import Doerfler, Maximum

__all__ = [
    "AdaptiveRun",
    "Checkpoint",
    "Doerfler",
    "History",
    "Level",
    "Maximum",
    "adapt",
    "adapt_levels",
    "read_checkpoint",
]
