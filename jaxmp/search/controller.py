"""The synchronous best-first search."""

from collections.abc import Callable

import numpy as np

from jaxmp.search.frontier import Frontier, Node
from jaxmp.search.strategy import Steps, Strategy

_ROUNDS_PER_TURN = 16
_MOST_STUCK = 50  # rectangles that rounding keeps open, before the rest is not worth searching


def branch_and_bound(
    strategy: Strategy, known_bound: float, memory_limit: float, on_round: Callable[[float, list[Node]], None]
) -> Steps[float]:
    """Search until no rectangle is open, and return the proven bound. The point is in the incumbent.

    `on_round` gets the bound and the round's rectangles. Limits end the search by raising `Stop`.
    """
    incumbent, effort = strategy.incumbent, strategy.effort
    frontier = Frontier(memory_limit)
    stuck: list[float] = []
    nodes = [strategy.root()]
    nodes[0].bound = max(nodes[0].bound, known_bound)

    while nodes:
        effort.start_round(len(nodes))

        effort.enter("kernel")
        yield from strategy.screen(nodes)

        effort.enter("lp")
        for node in nodes:
            node.relaxed = node.needs_lp and node.bound < incumbent.cutoff
            if node.relaxed:
                strategy.relax(node)
            else:
                effort.screened += 1

        effort.enter("polish")
        strategy.polish()

        effort.enter("other")
        survivors = [node for node in nodes if node.bound < incumbent.cutoff]
        stuck += [node.bound for node in survivors if node.stuck]
        frontier.push([node for node in survivors if not node.stuck])
        bound = max(known_bound, min(frontier.bound(), incumbent.cutoff, *stuck))
        on_round(bound, nodes)
        if incumbent.hit_target() or sum(value < incumbent.cutoff for value in stuck) > _MOST_STUCK:
            break

        if effort.rounds % _ROUNDS_PER_TURN == 0:
            yield None
        room = max(1, (effort.node_limit - effort.nodes) // 2) if effort.node_limit < np.inf else np.inf
        parents = frontier.take(min(strategy.batch_size, room), incumbent.cutoff)
        effort.splits += sum(parent.coordinate is not None for parent in parents)
        nodes = [child for parent in parents for child in parent.children()]

    effort.enter("polish")
    strategy.finish()
    effort.enter("setup")
    return bound
