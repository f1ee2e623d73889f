"""Solving all of a campaign's problems at once, in the ways that reach the compiled search."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmp
from jaxmp import Problem, Result
from jaxmp.first_stage.shapes import padded, shape_of
from jaxmp.pipeline.options import Options

TIME_LIMIT = 5  # seconds for each instance


def by_batch(problems: list[Problem]) -> list[Result]:
    return list(jaxmp.solve_batch(problems, time_limit=TIME_LIMIT))


def by_jit(problems: list[Problem]) -> list[Result]:
    """`jit(vmap(solve))` in float64. A vmap needs one shape, so most problems are padded."""
    shapes = [shape_of(problem, Options()) for problem in problems]
    groups: dict[Any, dict[int, Problem]] = {}
    for index, (problem, shape) in enumerate(zip(problems, shapes, strict=True)):
        problem = problem if shape is None else padded(problem, shape)
        leaves, structure = jax.tree.flatten(problem)
        groups.setdefault((structure, *map(np.shape, leaves)), {})[index] = problem

    solve_all: Any = jax.jit(jax.vmap(lambda problem: jaxmp.solve(problem, time_limit=TIME_LIMIT)))
    results: dict[int, Result] = {}
    for group in groups.values():
        with jax.enable_x64(True):
            found = jax.device_get(solve_all(jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())))
        for index, result in zip(group, found, strict=True):
            n = len(problems[index].bounds)
            rows = jax.tree.map(operator.itemgetter(slice(len(problems[index].b_ub))), result.ineqlin)
            results[index] = dataclasses.replace(result, x=result.x[:n], ray=result.ray[:n], ineqlin=rows)
        solve_all.clear_cache()
    return [results[index] for index in range(len(problems))]


WAYS: dict[str, Callable[[list[Problem]], list[Result]]] = {"batch": by_batch, "jit": by_jit}
