"""Each method is a root, and a list of bounders that a node is passed down until one settles it."""

import dataclasses
from collections.abc import Callable, Sequence

from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.bounders.closed_form import ClosedForm, CompiledClosedForm
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.bounders.lp import Lp
from jaxmp.search.bounders.milp.bounder import Milp
from jaxmp.search.bounders.polygon import Polygon
from jaxmp.search.bounders.shor.bounder import Shor
from jaxmp.search.bounders.sweeps.bounder import Sweeps
from jaxmp.search.boxes.tree import Boxes
from jaxmp.search.node import Node
from jaxmp.search.root import find_root


@dataclasses.dataclass(frozen=True)
class Method:
    bounders: tuple[Bounder, ...]  # the last that suits a problem must be able to close any node of it
    root: Callable[[Search, Sequence[Bounder]], Node] = find_root
    rival: Shor | None = None  # it gets a tree of its own, once it is due
    refines: bool = True  # the incumbent, once the search has ended
    boxes: Boxes | None = None


_BY_CHORDS = Sweeps(), ClosedForm(), Lp(), Milp()
AUTO = Method((Polygon(), Lifted(unless=Shor()), *_BY_CHORDS), rival=Shor(), boxes=Boxes())
LIFTED_AT_ONCE = Method((Lifted(unless=Shor(), first_split=0, least_concave=1), *_BY_CHORDS))
CHORD = Method((CompiledClosedForm(), Lp(), Milp()))
