"""Making every search use a bound that only hard ones reach, so that small instances can check it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxmp.first_stage import shapes
from jaxmp.search import methods
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.bounders.shor.bounder import Shor
from jaxmp.search.bounders.sweeps.bounder import Sweeps


def auto_with(*bounders: Any, **changes: Any) -> methods.Method:
    """The default method, with these bounders in place of those of their types."""
    others = {type(bounder): bounder for bounder in bounders}
    chosen = tuple(others.get(type(bounder), bounder) for bounder in methods.AUTO.bounders)
    return dataclasses.replace(methods.AUTO, bounders=chosen, **changes)


_EAGER = Sweeps(tiny_nodes=0)
SETTINGS = {
    "lifted": auto_with(
        _EAGER,
        Lifted(
            first_split=0, least_gain=1.5, least_concave=1, least_boxed=-1, terms_for_rows=2, capped_rows=3
        ),
        rival=None,
    ),
    "shor": auto_with(_EAGER, rival=Shor(least_concave=1, splits_in_a_box=0, splits_under_rows=0)),
}


def force(bound: str | None, assign: Callable[[Any, str, Any], None] = setattr) -> None:
    if bound:
        assign(shapes, "_beats_the_sweeps", lambda shape: False)
        assign(methods, "AUTO", SETTINGS[bound])
