"""The functions z = φ(t) of which all nonlinear rows are made. A new one needs a file, and a place below."""

from collections.abc import Sequence

import numpy as np

from jaxmp.form.atoms import entropy, exp, hypot, log, power, size, softplus, square
from jaxmp.form.atoms.atom import Atom
from jaxmp.form.atoms.mixture import Mixture

ATOMS: tuple[Atom, ...] = (log.Log(), square.Square(), exp.Exp())

# Those that only the factorable form has. They need no `where_term_is`, and no monotone φ″.
FACTORABLE_ATOMS: tuple[Atom, ...] = (
    *map(power.Power.of, (3.5, 0.5, -1.0)),
    entropy.Entropy(),
    softplus.Softplus(),
    hypot.Hypot(),
    size.Size(),
)


def joined(blocks: Sequence[tuple[Atom, int]]) -> Atom:
    """The atom for so many entries of each kind in turn."""
    present = {atom for atom, count in blocks if count} or {blocks[0][0]}
    members = tuple(sorted(present, key=ATOMS.index))
    if len(members) == 1:
        return members[0]
    return Mixture(
        np.concatenate([np.full(n, members.index(atom), np.int8) for atom, n in blocks if n]), members
    )
