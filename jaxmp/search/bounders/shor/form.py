"""A quadratic objective as a form in v = (1, z), where z in [−1, 1] ranges over a box of x."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.polyhedron import rounding_of
from jaxmp.form.form import Form

_SAFETY = 4  # times the rounding of one sum: a form's entries come from a few in a row
# Of the terms that a diagonal entry was summed from: a smaller one is what rounding leaves of 0.
_FLAT = 1e-12


class Expanded(NamedTuple):
    """constant + linear·x + xᵀ·half_hessian·x under sides·x ≤ limits. On the root's box it is under f₀."""

    constant: float
    linear: np.ndarray
    half_hessian: np.ndarray
    sides: np.ndarray  # a row for each finite end of a row
    limits: np.ndarray
    is_loose: np.ndarray  # whether no row holds the variable
    is_binary: np.ndarray  # whether it is also concave along it, so that some optimum has it on a bound
    rounding: float


class Homogeneous(NamedTuple):
    """At a feasible point, the objective is at least constant + vᵀ·matrix·v, and slacks·v ≥ 0."""

    constant: float
    matrix: np.ndarray  # (1 + n, 1 + n)
    slacks: np.ndarray  # (sides, 1 + n), of length 1; 0 for a side that holds in all of the box
    centre: np.ndarray  # the x at z = 0
    units: np.ndarray  # of u = (1, z, slacks), in those of x and of the sides


def quadratic_of(form: Form) -> Expanded:
    """Multiply out a form that has only squares, and a finite box."""
    p, a, d = len(form.offset), form.on_z[0], form.offset
    C, A, rounding = form.matrix[:p], form.matrix[p:], _SAFETY * rounding_of(form.matrix)
    reach = np.maximum(np.abs(form.x_lower), np.abs(form.x_upper))
    half_hessian = C.T @ (a[:, None] * C)
    half_hessian = (half_hessian + half_hessian.T) / 2
    diagonal = half_hessian.diagonal().copy()
    noise = np.where((diagonal > 0) & (diagonal <= _FLAT * np.abs(a) @ C**2), diagonal, 0.0)
    half_hessian -= np.diag(noise)  # which only lowers it
    extent = np.abs(C) @ reach + np.abs(d)
    size = (
        abs(form.constants[0])
        + np.abs(form.cost) @ reach
        + np.abs(a * d) @ extent
        + form.blur(np.abs(a) * extent)
    )
    constant = form.constants[0] + a @ d**2 - rounding * size

    sides, limits = np.vstack([A, -A]), np.concatenate([form.row_upper, -form.row_lower])
    sides, limits = sides[np.isfinite(limits)], limits[np.isfinite(limits)]
    is_loose = ~sides.any(axis=0)
    is_binary = is_loose & (half_hessian.diagonal() <= 0)
    linear = form.cost + 2 * (a * d) @ C
    return Expanded(constant, linear, half_hessian, sides, limits, is_loose, is_binary, rounding)


def form_on(f: Expanded, lower: np.ndarray, upper: np.ndarray) -> Homogeneous:
    """The form on a part of the root's box. The constant and the slacks allow for its rounding."""
    centre, radius, reach = (lower + upper) / 2, (upper - lower) / 2, np.maximum(-lower, upper)
    pulled = f.half_hessian @ centre
    matrix = np.zeros((1 + len(centre), 1 + len(centre)))
    matrix[1:, 1:] = f.half_hessian * np.outer(radius, radius)
    matrix[0, 1:] = matrix[1:, 0] = radius * (f.linear / 2 + pulled)
    size = abs(f.constant) + (np.abs(f.linear) + np.abs(f.half_hessian) @ reach) @ reach
    constant = f.constant + (f.linear + pulled) @ centre - f.rounding * size

    room = f.limits - f.sides @ centre + f.rounding * (np.abs(f.limits) + np.abs(f.sides) @ reach)
    slacks = np.column_stack([room, -f.sides * radius])
    can_fail = room < np.abs(slacks[:, 1:]).sum(axis=1)
    lengths = np.linalg.norm(slacks, axis=1)
    slacks = np.divide(slacks, lengths[:, None], out=np.zeros_like(slacks), where=can_fail[:, None])
    return Homogeneous(constant, matrix, slacks, centre, np.concatenate([[1], radius, lengths]))


def fixed_by_slopes(f: Expanded, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The box with each loose variable on its better bound, if the objective is monotone in it throughout."""
    sizes = np.abs(f.half_hessian)
    while True:
        slope = f.linear + f.half_hessian @ (lower + upper)
        spread = sizes @ (upper - lower) + f.rounding * (
            np.abs(f.linear) + 2 * sizes @ np.maximum(-lower, upper)
        )
        is_open = f.is_loose & (lower < upper)
        rises, falls = is_open & (slope >= spread), is_open & (slope < -spread)
        if not (rises | falls).any():
            return lower, upper
        lower, upper = np.where(falls, upper, lower), np.where(rises, lower, upper)
