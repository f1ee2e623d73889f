"""Making every search use a bound that only hard ones reach, so that small instances can check it."""

from collections.abc import Callable
from typing import Any

from jaxmp.first_stage import shapes
from jaxmp.search import auto
from jaxmp.search.bounders.lifted import bounder as lifting
from jaxmp.search.bounders.shor import bounder as shor

_ALWAYS = [(shapes, "_beats_the_sweeps", lambda shape: False), (auto, "_TINY_NODES", 0)]
SETTINGS: dict[str, list[tuple[Any, str, Any]]] = {
    "lifted": [
        *_ALWAYS,
        (auto, "suits_lifting", lambda subproblem, image: not subproblem.constrained),
        (lifting, "_FIRST_SPLIT", 0),
        (lifting, "_LEAST_GAIN", 1.5),
        (shor, "_MOST_VARIABLES", 0),
    ],
    "shor": [
        *_ALWAYS,
        (auto, "_SPLITS_IN_A_BOX", 0),
        (auto, "_SPLITS_UNDER_ROWS", 0),
        (shor, "_LEAST_CONCAVE", 1),
    ],
}


def force(bound: str | None, assign: Callable[[Any, str, Any], None] = setattr) -> None:
    for setting in SETTINGS[bound] if bound else ():
        assign(*setting)
