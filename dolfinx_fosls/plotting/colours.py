"""Colour scales."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from PIL import Image

from dolfinx_fosls.plotting.sampling import Array

_DECADES = 6  # of a logarithmic colour scale
_PEAK = 0.005  # the share of the area that may lie beyond each end of a scale


def colour_scale(low: float, high: float, log: bool, style: dict[str, Any]) -> dict[str, Any]:
    """`style`, with a colour map and a norm in place of its limits."""
    cmap, log = "viridis", log and high > 0
    if log:
        cmap, low = "magma", min(max(low, high * 10.0**-_DECADES), high / 10)
    elif min(-low, high) > 0.2 * max(-low, high):  # Both signs matter: centre on zero.
        cmap, low, high = "RdBu_r", -max(-low, high), max(-low, high)
    elif high - low <= 1e-9 * abs(high):  # Do not paint rounding errors as structure.
        low, high = low - 0.1 * (abs(high) or 1), high + 0.1 * (abs(high) or 1)
    style = dict(style)
    limits = style.pop("vmin", low), style.pop("vmax", high)
    norm = LogNorm(*limits, clip=True) if log else Normalize(*limits)
    return {"cmap": cmap, "norm": norm, **style}


def without_peaks(values: Array, areas: Array) -> tuple[float, float]:
    """The range of the values, less a singularity that would leave one colour for the rest."""
    low, high = np.quantile(values, [_PEAK, 1 - _PEAK], weights=areas, method="inverted_cdf")
    spread, least, most = high - low, values.min(), values.max()
    if spread <= 1e-3 * (most - least):  # The peak is all there is to see.
        return least, most
    return low if least < low - spread else least, high if most > high + spread else most


def add_colour_bar(axes: Axes, colours: ScalarMappable, aspect: float, **options: Any) -> None:
    """A bar as high as the axes, whose width is `aspect` times their height."""
    thickness = 0.04 * min(1.0, 1.2 / aspect) ** 0.5 * max(1.0, 0.5 / aspect) ** 0.75
    bar = axes.inset_axes((1 + max(0.02, thickness / 2), 0, thickness, 1))
    axes.figure.colorbar(colours, cax=bar, **options).ax.yaxis.set_offset_position("left")
    if aspect > 3:  # The bar is too short for more labels than decades.
        bar.tick_params(which="minor", labelright=False)


def palette_for(picture: Image.Image) -> Array:
    """Red, green and blue of 256 colours, in one row.

    Median cut keeps large smooth areas free of bands; maximum coverage keeps the colour bars.
    """
    methods = (Image.Quantize.MEDIANCUT, Image.Quantize.MAXCOVERAGE)
    return np.concatenate([picture.quantize(128, method).getpalette() or [] for method in methods])
