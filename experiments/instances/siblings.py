"""Instances with the structure of a given one and other data, as the compiled search is given them."""

import numpy as np

from experiments.instances.formulas import Model, Tree, value
from jaxmp import Problem
from jaxmp.base.arrays import dense
from jaxmp.problem import map_arrays

_FACTORS = (1, 1, 1, 2, 0.5, 3, -1)  # round numbers keep ties and degenerate vertices
_KEPT = ("A_ub", "b_ub", "A_eq", "b_eq", "bounds", "d")  # so that no factor of a product turns negative


def sibling_problem(problem: Problem, rng: np.random.Generator) -> Problem:
    """Its zeros stay, and so do its polyhedron, its products' factors, and which limits are equal."""
    products = ("product", "objective") if problem.objective.is_logarithmic else ("product",)
    is_round, of_limits = rng.random() < 0.5, rng.choice([1.0, 1.0, 0.5, 2.0, rng.uniform(0.7, 1.4)])

    def changed(path: str, array: np.ndarray, _rank: int) -> np.ndarray:
        *owners, name = path.split(".")
        array = dense(array)
        if name in _KEPT or (name == "C" and owners[-1] in products):
            return array
        if name in ("lb", "ub"):
            return np.asarray(array * of_limits)
        if owners[0] != "objective" and rng.random() < 0.7:
            return array
        factors = rng.choice(_FACTORS, array.shape) if is_round else rng.lognormal(0, 0.3, array.shape)
        return np.asarray(array * (np.abs(factors) if name == "gamma" else factors))

    return map_arrays(changed, problem)


def sibling_model(model: Model, rng: np.random.Generator) -> Model:
    """Equal numbers stay equal, so that subtrees still come back. Each limit moves with its function."""
    numbers: dict[float, float] = {}
    is_round = rng.random() < 0.3

    def changed(tree: Tree) -> Tree:
        if not isinstance(tree, tuple):
            factor = rng.choice((3.0, 5.0, 0.75)) if is_round else rng.lognormal(0, 0.3)
            return tree if abs(tree) == 1 else numbers.setdefault(tree, float(tree * factor))
        name, *operands = tree
        kept = name in ("x", "power")
        return name, *map(changed, operands[: len(operands) - kept]), *operands[len(operands) - kept :]

    def limited(tree: Tree, lb: float, ub: float) -> tuple[Tree, float, float]:
        with np.errstate(all="ignore"):
            shift = float(value(new := changed(tree), model.anchor, np) - value(tree, model.anchor, np))
        shift = shift if abs(shift) < 1e6 else 0.0
        return new, lb + shift, ub + shift

    return model._replace(
        objective=changed(model.objective), constraints=[limited(*each) for each in model.constraints]
    )
