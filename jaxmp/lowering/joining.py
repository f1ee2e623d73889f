"""The last step of lowering: squares, logarithms and the polyhedron, joined into one form."""

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.square import Square
from jaxmp.form.form import Ends
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.restrictions import UNRESTRICTED, Restrictions
from jaxmp.lowering.squares import Squares
from jaxmp.lp.region import Region
from jaxmp.search.subproblem import Block, Subproblem


def subproblem_of(
    region: Region,
    logs: Logarithms | None = None,
    squares: Squares | None = None,
    restrictions: Restrictions = UNRESTRICTED,
) -> Subproblem:
    """The objective's squares come first, then the logarithms in use, and then the constraints' squares."""
    steps, limits = restrictions
    count = 1 if logs is None else len(logs.constants)
    rows = count + (0 if limits is None else len(limits.constants))
    (constants, margins), blocks = np.zeros((2, rows)), []

    def in_rows(table: np.ndarray, first: int) -> np.ndarray:
        whole = np.zeros((rows, table.shape[1]))
        whole[first : first + len(table)] = table
        return whole

    if squares is not None:
        constants[0] = squares.constant
        blocks.append(_squared(region, squares.C, squares.d, in_rows(squares.weights[None], 0)))
    if logs is not None:
        constants[:count] += logs.constants
        margins[:count] = logs.margins
        used = np.flatnonzero(logs.weights.any(axis=0))
        C = logs.C[used]
        ends = Ends(logs.lower[used], logs.upper[used])
        on_z = in_rows(logs.weights[:, used], 0)
        blocks.append(
            Block(
                Log(),
                C,
                abs(C),
                logs.d[used],
                ends,
                on_z,
                None,
                logs.exact[:, used],
                logs.units[used],
                logs.origins[used],
            )
        )
    if limits is not None:
        constants[count:], margins[count:] = limits.constants, limits.margins
        block = _squared(region, limits.C, limits.d, in_rows(limits.weights, count))
        blocks.append(block._replace(on_t=in_rows(limits.slopes, count)))
    return Subproblem(region, blocks, constants, margins, None if squares is None else squares.linear, steps)


def _squared(region: Region, C: Array, d: np.ndarray, on_z: np.ndarray) -> Block:
    """An eigenvector's entries are as uncertain as its largest, even where all of a variable's are tiny.

    A coordinate that is never squared is no eigenvector.
    """
    is_squared = np.asarray(on_z.any(axis=0))
    is_entry = matrices.scaled(abs(C) > 0, rows=1.0 * is_squared)
    blurred = matrices.scaled(is_entry, rows=matrices.row_maxima(C))
    blurred = blurred + matrices.scaled(abs(C), rows=1.0 - is_squared)
    return Block(Square(), C, blurred, d, Ends(*region.intervals(C, d)), on_z)
