"""The panels, drawn with matplotlib. No global setting is touched, and no window is opened."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmp.interfaces.plotting.plane import Plane
from jaxmp.interfaces.plotting.trace import MOST_RECTANGLES, Fate, Leaves

# From the palette of Okabe and Ito, which stays distinct under colour blindness.
_INCUMBENT, _BOUND, _GREY, _REDUCED = "#D55E00", "#0072B2", "#555555", "#EDEDED"
_FATES = {
    Fate.KERNEL: ("closed by the kernels", "#56B4E9"),
    Fate.HIGHS: ("closed by HiGHS", "#E69F00"),
    Fate.OPEN: ("still open", "#CC79A7"),
}


def figure_for(target: Any) -> Figure:
    """The user's figure, or a new one once it is clear that the file can be written."""
    if isinstance(target, Figure):
        return target
    if not isinstance(target, str | os.PathLike):
        raise ValueError(f"target must be a path or a matplotlib Figure, not a {type(target).__name__}")
    path = Path(target)
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot draw to {path}: its name must end in a format such as .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise ValueError(f"cannot draw to {path}: there is no folder {path.parent}")
    return Figure(figsize=(10.5, 5), dpi=130)


def draw(
    figure: Figure,
    title: str,
    quantity: str,
    progress: np.ndarray,
    leaves: Leaves | None,
    plane: Plane | None,
) -> None:
    """Lay out the values and the gap over time, and beside them the rectangles if there is a `plane`."""
    figure.set_layout_engine("constrained")
    figure.suptitle(title)
    grid = figure.add_gridspec(2, 1 + (plane is not None), height_ratios=[3, 2])
    values = figure.add_subplot(grid[0, 0])
    _draw_progress(values, figure.add_subplot(grid[1, 0], sharex=values), progress, quantity)
    if plane is not None and leaves is not None:
        _draw_plane(figure.add_subplot(grid[:, 1]), plane, leaves)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)


def _draw_progress(values: Axes, gaps: Axes, progress: np.ndarray, quantity: str) -> None:
    seconds, best, bound, gap = np.where(np.isfinite(progress), progress, np.nan).T
    steps: dict[str, Any] = {"drawstyle": "steps-post", "marker": "." if len(seconds) < 40 else ""}
    values.plot(seconds, best, color=_INCUMBENT, label="incumbent", **steps)
    values.plot(seconds, bound, color=_BOUND, label="proven bound", **steps)
    values.set_ylabel(quantity)
    values.tick_params(labelbottom=False)
    values.legend(frameon=False)
    gaps.plot(seconds, np.where(gap > 0, gap, np.nan), color=_GREY, **steps)
    gaps.set(xlabel="seconds", ylabel="gap", yscale="log" if (gap > 0).any() else "linear")
    gaps.xaxis.set_major_locator(MaxNLocator(6))


def _draw_plane(axes: Axes, plane: Plane, leaves: Leaves) -> None:
    """The polyhedron's shadow, the rectangles coloured by their fate, and the incumbent with its level."""
    (left, bottom), (right, top) = plane.view
    axes.fill(*plane.polygon.T, color=_REDUCED, linewidth=0, label="cut away by reduction")
    corners = plane.rectangles[:, [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]
    opacity = 0.8 if leaves.lower.shape[1] == 2 else 0.35  # shadows of further dimensions overlap
    for fate, (label, colour) in _FATES.items():
        if len(chosen := corners[leaves.fates == fate]):
            look: dict[str, Any] = {"facecolor": (colour, opacity), "edgecolor": _GREY, "linewidth": 0.4}
            axes.add_collection(PolyCollection(list(chosen), label=f"{label} ({len(chosen)})", **look))
    axes.fill(*plane.polygon.T, fill=False, edgecolor="black", linewidth=1.4, label="image of the polyhedron")
    if plane.heights is not None and plane.best is not None:
        _draw_levels(axes, plane.view, plane.heights)
        axes.plot(
            *plane.best, "*", color=_INCUMBENT, markersize=13, markeredgecolor="white", label="incumbent"
        )
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set_xlabel(plane.labels[0], parse_math=False)
    axes.set_ylabel(plane.labels[1], parse_math=False)
    if not leaves.complete:
        axes.set_title(f"after about {MOST_RECTANGLES:,} rectangles", fontsize="medium")
    axes.legend(frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.12))


def _draw_levels(axes: Axes, view: np.ndarray, heights: np.ndarray) -> None:
    finite = heights[np.isfinite(heights)]
    if not finite.size or finite.min() == finite.max():
        return
    grid = *np.linspace(view[0], view[1], len(heights)).T, np.ma.masked_invalid(heights)
    levels = np.unique(np.quantile(finite, np.linspace(0.04, 0.96, 9)))
    axes.contour(*grid, levels, colors=_GREY, linewidths=0.6, linestyles="dotted")
    if finite.min() < 0 < finite.max():
        axes.contour(*grid, [0], colors=_INCUMBENT, linewidths=1.2, linestyles="dashed")
        axes.plot([], [], "--", color=_INCUMBENT, linewidth=1.2, label="level of the incumbent")
