"""`plot`: solve a problem and draw the search."""

import contextlib
import importlib.util
import numbers
from typing import Any

import numpy as np

from jaxmp.base.budget import Stop
from jaxmp.interfaces.plotting.plane import plane
from jaxmp.interfaces.plotting.trace import Trace
from jaxmp.lp.region import Empty
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem, concrete, labels_of, stack_size
from jaxmp.result import Result, labelled
from jaxmp.runtime.alone import run_best_first
from jaxmp.runtime.progress import search_line
from jaxmp.runtime.tasks import Task
from jaxmp.runtime.transforms.staging import is_transformed


def plot(
    problem: Problem, target: Any, *, coordinates: tuple[int, int] | None = None, **options: Any
) -> Result:
    """Solve a problem, draw the search, and return the `Result`. docs/plots.md explains the picture.

    Args:
        problem: One `Problem`, outside any JAX transform.
        target: The file to write (.png, .svg, .pdf, ...), or an empty matplotlib `Figure` to draw in.
        coordinates: Which two of the search's coordinates to show; by default those divided most often.
        options: Those of `solve`.

    Raises:
        ImportError: Without matplotlib.
        ValueError: As `solve` does, and for a bad `target` or `coordinates`.

    Example:
        >>> problem = jaxmp.Problem(jaxmp.Product([[1, 2], [3, 1]], d=1), A_ub=[[-1, -1]], b_ub=[-2])
        >>> jaxmp.plot(problem, "search.svg").status.name
        'OPTIMAL'
    """
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib: pip install 'jaxmp[plot]'")
    from jaxmp.interfaces.plotting import drawing

    settings, pair, figure = Options(**options), _pair(coordinates), drawing.figure_for(target)
    if not isinstance(problem, Problem) or is_transformed() or stack_size(concrete(problem)) is not None:
        raise ValueError("problem must be a single Problem, outside any JAX transform")
    trace = Trace()
    with search_line(settings.progress) as show:

        def observe(*state: Any) -> None:
            trace(*state)
            if show is not None:
                show(*state)

        result = labelled(run_best_first(Task(concrete(problem), settings), observe), labels_of(problem))
        if show is not None:
            show.end(result)
    trace.note(problem, result)

    leaves, seen = trace.leaves(result), None
    # An empty polyhedron, or one on which HiGHS fails, leaves the other panels worth having.
    with np.errstate(all="ignore"), contextlib.suppress(Empty, Stop):
        seen = None if leaves is None else plane(leaves, pair)
    stats = result.stats
    title = (
        f"{result.status.name.lower().replace('_', ' ')}, objective {result.fun:.7g}   "
        f"({settings.method}; rectangles: {stats.nodes:,}, LPs: {stats.lp_solves:,})"
    )
    quantity = "ln objective" if problem.objective.is_logarithmic else "objective"
    drawing.draw(figure, title, quantity, np.array(trace.progress), leaves, seen)
    if figure is not target:
        figure.savefig(target)
    return result


def _pair(coordinates: Any) -> tuple[int, int] | None:
    if coordinates is None:
        return None
    indices = list(coordinates) if np.iterable(coordinates) else []
    are_indices = all(isinstance(j, numbers.Integral) and int(j) >= 0 for j in indices)
    if len(indices) != 2 or not are_indices or indices[0] == indices[1]:
        raise ValueError(f"coordinates must be two different integers of at least 0, but are {coordinates!r}")
    return int(indices[0]), int(indices[1])
