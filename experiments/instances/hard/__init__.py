"""Seeded families of small problems that strain floating point, each with a truth of its own.

case = generate("steep", 7)
case.problem, case.status, case.optimum, case.point
"""

import zlib
from collections.abc import Callable, Sequence

import numpy as np

from experiments.instances.hard import (
    cancelling,
    cents,
    corners,
    faint,
    geometric,
    graded,
    offsets,
    prices,
    steep,
    switches,
    thin,
    whole,
)
from experiments.instances.hard.restating import disguised
from experiments.judges.exact.case import Case

# Each family lists its constructions. One that is listed twice is used twice as often.
HARD_FAMILIES: dict[str, Sequence[Callable[[np.random.Generator], Case]]] = {
    "steep": steep.VARIANTS,
    "corners": corners.VARIANTS,
    "offsets": offsets.VARIANTS,
    "graded": graded.VARIANTS,
    "geometric": geometric.VARIANTS,
    "thin": thin.VARIANTS,
    "switches": switches.VARIANTS,
    "whole": whole.VARIANTS,
    "faint": faint.VARIANTS,
    "cents": cents.VARIANTS,
    "cancelling": cancelling.VARIANTS,
    "prices": prices.VARIANTS,
}


def generate(family: str, seed: int) -> Case:
    """The case of that seed. Consecutive seeds take the family's constructions in turn."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    variants = HARD_FAMILIES[family]
    construct = variants[seed % len(variants)]
    # A geometric program keeps its default x ≥ 0.
    case = disguised(construct(rng), rng, reflect=family != "geometric")
    return case._replace(variant=construct.__name__)
