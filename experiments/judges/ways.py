"""Solving all of a campaign's problems at once, in the ways that reach the compiled search."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxmp
from jaxmp import Problem, Result
from jaxmp.first_stage.constants import without_constants
from jaxmp.first_stage.shapes import is_spatial, padded, shape_of
from jaxmp.first_stage.spatial.layout import Layout, layout_of
from jaxmp.pipeline.options import Options
from jaxmp.problem import is_polyhedral
from jaxmp.runtime.local import LEAST_COUNT

TIME_LIMIT = 5  # seconds for each instance


def by_batch(problems: list[Problem]) -> list[Result]:
    """A structure that comes often enough waits for its compiled search, even if the host would be sooner."""
    with mock.patch.object(Layout, "host_seconds", math.inf):
        return list(jaxmp.solve_batch(problems, time_limit=TIME_LIMIT))


def by_jit(problems: list[Problem]) -> list[Result]:
    """`jit(vmap(solve))` in float64. A vmap needs one shape, so most problems are padded."""
    problems = [without_constants(problem) if is_spatial(problem) else problem for problem in problems]
    shapes = [shape_of(problem, Options()) if is_polyhedral(problem) else None for problem in problems]
    groups: dict[Any, dict[int, Problem]] = {}
    for index, (problem, shape) in enumerate(zip(problems, shapes, strict=True)):
        problem = problem if shape is None else padded(problem, shape)
        leaves, structure = jax.tree.flatten(problem)
        groups.setdefault((structure, *map(np.shape, leaves)), {})[index] = problem

    solve_all: Any = jax.jit(jax.vmap(lambda problem: jaxmp.solve(problem, time_limit=TIME_LIMIT)))
    results: dict[int, Result] = {}
    for group in groups.values():
        # A program for each structure would take hours, so a rare one goes straight to the host.
        choose = layout_of if len(group) >= LEAST_COUNT // 2 else lambda _: None
        with jax.enable_x64(True), mock.patch("jaxmp.first_stage.shapes.layout_of", choose):
            found = jax.device_get(solve_all(jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())))
        for index, result in zip(group, found, strict=True):
            n = len(problems[index].bounds)
            rows = jax.tree.map(operator.itemgetter(slice(len(problems[index].b_ub))), result.ineqlin)
            results[index] = dataclasses.replace(result, x=result.x[:n], ray=result.ray[:n], ineqlin=rows)
        solve_all.clear_cache()
    return [results[index] for index in range(len(problems))]


WAYS: dict[str, Callable[[list[Problem]], list[Result]]] = {"batch": by_batch, "jit": by_jit}
