"""Depth-first branch and reduce, with a descent from each vertex that promises a better point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.first_stage.gate import Work
from jaxmp.first_stage.spatial import basis as bases
from jaxmp.first_stage.spatial.form import Form
from jaxmp.first_stage.spatial.incumbent import Incumbent, improved, none_for
from jaxmp.first_stage.spatial.node import Node, Outcome, bounded
from jaxmp.first_stage.spatial.root import Root
from jaxmp.first_stage.steps import Allowed
from jaxmp.first_stage.vectors import take

DEPTH = 48  # the most boxes that wait
_MOST_REPEATS = 60  # of one box. By then rounding is what keeps it open
_PATIENCE = 4  # repeats, after which a box is split if it can be
_DESCENT_WORK = 4  # steps of the simplex method that one of a descent is worth
_MOST_WASTED = 0.2  # of the steps, on descents that find nothing better
_SURE = 0.03  # of what a vertex gains on the incumbent. If it hides less, a descent is due in any case
_MOST_GAIN = 0.03  # of the objective's range: what a vertex gains where there is no incumbent
_TIE = 10  # slacks, within which an incumbent that is no local optimum may give way to one


class Found(NamedTuple):
    incumbent: Incumbent
    bound: Array  # +∞ if no point is feasible
    work: Work


class _Tree(NamedTuple):
    node: Node
    waiting: Array  # a stack of nodes, each as one row that ends in its bound
    depth: Array  # of that; −1 once the node is closed too
    repeats: Array  # how often in a row the node has been left whole


class _Loop(NamedTuple):
    tree: _Tree
    incumbent: Incumbent
    work: Work
    wasted: Array


def search(form: Form, root: Root, x0: Array, allowed: Allowed, done: Work) -> Found:
    """Minimise the form, after the work that is `done`. An x0 of NaN is no start."""

    def goes_on(now: _Loop) -> Array:
        is_stuck = (now.tree.depth >= DEPTH) | (now.tree.repeats > _MOST_REPEATS)
        return (
            (now.tree.depth >= 0)
            & ~is_stuck
            & (now.work.steps < allowed.steps)
            & (now.work.nodes < allowed.nodes)
        )

    zero, middle = jnp.int32(0), (root.box[0] + root.box[1]) / 2
    node = Node(root.box, bases.of_the_box(form, root.box), middle, jnp.float64(-jnp.inf))
    start = _Loop(
        _Tree(node, jnp.zeros((DEPTH + 1, len(_flat(node)))), zero, zero),
        none_for(form),
        done,
        zero,
    )
    tree, best, work, _ = jax.lax.while_loop(
        goes_on, lambda now: _stepped(form, root, x0, allowed.search_tol, now), start
    )
    bound = jnp.min(jnp.where(jnp.arange(DEPTH + 1) < tree.depth, tree.waiting[:, -1], jnp.inf))
    bound = jnp.minimum(bound, jnp.where(tree.depth >= 0, tree.node.bound, jnp.inf))
    is_empty = (tree.depth < 0) & (best.value == jnp.inf) & (root.ceiling == jnp.inf)
    return Found(best, jnp.where(is_empty, jnp.inf, jnp.minimum(bound, best.cutoff(root))), work)


def _stepped(form: Form, root: Root, x0: Array, tol: Array, now: _Loop) -> _Loop:
    """One round, and perhaps a descent. After a better point, the node is bounded again whole."""
    best, (steps, nodes, splits) = now.incumbent, now.work
    outcome = bounded(form, root, now.tree.node, best, now.tree.repeats < _PATIENCE)
    has_start = (nodes == 0) & ~jnp.isnan(x0[0])
    new, descent = jax.lax.cond(
        has_start | _is_descent_due(root, now, outcome),
        lambda: improved(form, root, best, jnp.where(has_start, form.lifted(x0), outcome.node.w), tol),
        lambda: (best, jnp.int32(0)),
    )
    is_better, descent = new.value < best.value - best.slack, _DESCENT_WORK * descent
    is_split = ~outcome.is_closed & (outcome.choice.entry >= 0) & ~is_better
    work = Work(steps + outcome.steps + descent, nodes + 1, splits + is_split)
    return _Loop(_advanced(now.tree, outcome, is_split), new, work, now.wasted + ~is_better * descent)


def _is_descent_due(root: Root, now: _Loop, outcome: Outcome) -> Array:
    best, hidden = now.incumbent, outcome.choice.hidden
    gain = best.value + jnp.where(best.is_at_rest, -1, _TIE) * best.slack - (outcome.node.w[-1] + hidden)
    is_sure = outcome.choice.is_whole & (hidden < _SURE * jnp.minimum(gain, _MOST_GAIN * root.scales[-1]))
    return (gain > 0) & (is_sure | (now.wasted <= _MOST_WASTED * now.work.steps))


def _advanced(tree: _Tree, outcome: Outcome, is_split: Array) -> _Tree:
    """The next node is the same, the piece that holds the vertex, or the last one that waits."""
    node, is_closed, (entry, cuts, *_), _ = outcome
    is_cut = is_split & (jnp.arange(len(node.w)) == entry)
    low = jnp.stack([node.box[0], jnp.where(is_cut, cuts[0], node.box[1])])
    high = jnp.stack([jnp.where(is_cut, cuts[1], node.box[0]), node.box[1]])
    is_low = 2 * take(node.w, jnp.maximum(entry, 0)) < cuts[0] + cuts[1]
    other = _flat(node._replace(box=jnp.where(is_low, high, low)))
    waiting, depth = (
        jax.lax.dynamic_update_index_in_dim(tree.waiting, other, tree.depth, 0),
        tree.depth + is_split - is_closed,
    )
    top = _unflat(take(waiting, jnp.where(is_closed, jnp.maximum(depth, 0), tree.depth)), node)
    top = top._replace(box=jnp.where(is_closed, top.box, jnp.where(is_low, low, high)))
    return _Tree(top, waiting, depth, jnp.where(is_split | is_closed, 0, tree.repeats + 1))


def _flat(node: Node) -> Array:
    return jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(node)])


def _unflat(vector: Array, like: Node) -> Node:
    leaves, structure = jax.tree.flatten(like)
    parts = zip(jnp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1]), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts]
    )
