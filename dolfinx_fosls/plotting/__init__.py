"""Pictures with matplotlib, and files for ParaView.

Every function here is collective. Rank 0 draws or writes; the others pass `None` for axes.
"""

from dolfinx_fosls.plotting.drawing import draw_function, draw_mesh
from dolfinx_fosls.plotting.figures import plot_solution, save_figure
from dolfinx_fosls.plotting.paraview import write_fields
from dolfinx_fosls.plotting.series import TimeSeries
from dolfinx_fosls.plotting.snapshots import plot_run

__all__ = [
    "TimeSeries",
    "draw_function",
    "draw_mesh",
    "plot_run",
    "plot_solution",
    "save_figure",
    "write_fields",
]
