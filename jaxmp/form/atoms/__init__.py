"""The functions z = φ(t) of which all nonlinear rows are made. A new one needs a file, and a place below."""

from collections.abc import Sequence

import numpy as np

from jaxmp.form.atoms import exp, log, square
from jaxmp.form.atoms.atom import Atom
from jaxmp.form.atoms.mixture import Mixture

ATOMS: tuple[Atom, ...] = (log.Log(), square.Square(), exp.Exp())


def joined(blocks: Sequence[tuple[Atom, int]]) -> Atom:
    """The atom for so many entries of each kind in turn."""
    present = {atom for atom, count in blocks if count} or {blocks[0][0]}
    members = tuple(sorted(present, key=ATOMS.index))
    if len(members) == 1:
        return members[0]
    return Mixture(
        np.concatenate([np.full(n, members.index(atom), np.int8) for atom, n in blocks if n]), members
    )
