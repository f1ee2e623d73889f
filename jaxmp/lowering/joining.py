"""The last step of lowering: squares, logarithms and the polyhedron, joined into one form."""

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.polyhedron import rounding_of
from jaxmp.base.tolerances import FAR, INFINITE
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.square import Square
from jaxmp.form.form import Ends
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.restrictions import UNRESTRICTED, Restrictions
from jaxmp.lowering.squares import Squares
from jaxmp.lp.region import Region
from jaxmp.search.subproblem import Block, Subproblem

_SPREAD = 100  # by chance, all of a variable's entries in a few eigenvectors can be this many times smaller
_FAINT = 1e-6  # a larger entry has ten right digits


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
    margins += sum(_faint_error(region, block) for block in blocks if isinstance(block.atom, Square))
    return Subproblem(region, blocks, constants, margins, None if squares is None else squares.linear, steps)


def _squared(region: Region, C: Array, d: np.ndarray, on_z: np.ndarray) -> Block:
    """An eigenvector's entries are as uncertain as its largest, even where all of a variable's are tiny.

    Toward a far bound, though, a reduced cost within its rounding counts as 0, so there the sizes must stay
    near the variable's own. `_faint_error` charges the rest. A coordinate never squared is no eigenvector.
    """
    is_squared, is_far = np.asarray(on_z.any(axis=0)), np.maximum(-region.lower, region.upper) > FAR
    is_entry = matrices.scaled(abs(C) > 0, rows=1.0 * is_squared)
    by_rows = matrices.scaled(is_entry, rows=matrices.row_maxima(C))
    by_columns = matrices.scaled(is_entry, columns=np.where(is_far, _SPREAD * matrices.row_maxima(C.T), 1.0))
    blurred = by_rows.minimum(by_columns) if sp.issparse(C) else np.minimum(by_rows, by_columns)
    blurred = blurred + matrices.scaled(abs(C), rows=1.0 - is_squared)
    return Block(Square(), C, blurred, d, Ends(*region.intervals(C, d)), on_z)


def _faint_error(region: Region, block: Block) -> np.ndarray:
    """For each row, what the eigenvectors' error is worth on far variables whose entries are all tiny.

    Such entries may have no right digit, and then neither do the ends of t or the multipliers.
    """
    C = matrices.scaled(abs(block.C), rows=1.0 * np.asarray(block.on_z.any(axis=0)))
    reach, largest = np.maximum(-region.lower, region.upper), matrices.row_maxima(C.T)
    if not (is_faint := (largest > 0) & (largest < _FAINT) & (reach > FAR) & (reach < INFINITE)).any():
        return np.zeros(len(block.on_z))
    errors = rounding_of(C) * ((C > 0) @ np.where(is_faint, reach, 0.0))
    sizes = C @ np.where(reach < INFINITE, reach, FAR) + np.abs(block.d)
    return np.abs(block.on_z) @ (errors * (2 * sizes + errors))
