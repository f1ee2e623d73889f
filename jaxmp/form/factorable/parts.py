"""The parts of a form that share no column. A joint tree would have the product of their trees' sizes."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.entries import Entries, components
from jaxmp.form.factorable.form import Factorable, Role


class Part(NamedTuple):
    variables: np.ndarray  # the places of its x in the whole
    form: Factorable


def parts_of(form: Factorable) -> list[np.ndarray]:
    """The columns of each. Those that need no branching stay together, and come first."""
    A = form.matrix.only(form.matrix.rows > 0)
    is_next = A.rows[1:] == A.rows[:-1]
    left, right = [A.columns[1:][is_next]], [A.columns[:-1][is_next]]
    for operation in form.operations:
        left.append(operation.arguments.ravel())
        right.append(np.tile(operation.outputs, len(operation.arguments)))
    labels = components(np.concatenate(left), np.concatenate(right), len(form.steps))
    is_hard = (form.nonconvex() | (form.steps > 0)) & (form.box[0] < form.box[1])
    labels = np.where(np.bincount(labels, is_hard, len(labels))[labels] > 0, labels, -1)
    if labels.max() == labels[labels >= 0].min(initial=len(labels)):  # one such part can carry the rest
        return [np.arange(len(labels))]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def part_of(form: Factorable, columns: np.ndarray) -> Part:
    """The form in those columns, without the objective's constant. Any part may need the whole margin."""
    places = np.full(len(form.steps), -1)
    places[columns] = np.arange(len(columns))
    variables, is_defined = columns[columns < form.n], places[form.n : form.inputs] >= 0
    A = form.matrix.only(places[form.matrix.columns] >= 0)
    is_kept = (A.by_row(None) > 0) | (form.roles == Role.OBJECTIVE)
    A = A.select(is_kept)
    operations = (operation.within(places) for operation in form.operations)
    part = Factorable(
        matrix=Entries(A.rows, places[A.columns], A.values, (A.shape[0], len(columns))),
        row_lower=form.row_lower[is_kept],
        row_upper=form.row_upper[is_kept],
        roles=form.roles[is_kept],
        box=form.box[:, columns],
        steps=form.steps[columns],
        n=len(variables),
        definitions=form.definitions.within(places, is_defined),
        operations=tuple(each for each in operations if len(each.outputs)),
        margin=form.margin,
        stride=form.stride,
        idle=None if form.idle is None else form.idle[:, is_kept],
    )
    return Part(variables, part)
