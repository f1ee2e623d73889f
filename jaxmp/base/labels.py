"""The names that a problem gives its variables and rows, and a conflict among those in words."""

from collections.abc import Sequence
from typing import NamedTuple

LISTED = 10  # the most members of a conflict that a result keeps, so that its message can be read
NO_CONFLICT = (0,) * (1 + LISTED)


class Labels(NamedTuple):
    """Each part is None if there are no such names. A single name may be empty."""

    variables: tuple[str, ...] | None = None
    rows: tuple[str, ...] | None = None  # of A_ub, and then of A_eq

    def variable(self, index: int) -> str:
        return (self.variables and self.variables[index]) or f"x[{index}]"


def conflict_in_words(
    conflict: Sequence[int], inequalities: int, equalities: int, n: int, labels: Labels
) -> str:
    """`conflict` has the number of members, and then the places of the first `LISTED` in this order:

    A_ub's rows, A_eq's rows, the lower bounds, and the upper bounds.
    """
    count, m = conflict[0], inequalities + equalities

    def member(place: int) -> str:
        if place >= m:
            side, i = divmod(place - m, n)
            owner = labels.variable(i) if labels.variables else f"bounds[{i}]"
            return f"the {('lower', 'upper')[side]} {'bound' if labels.variables else 'end'} of {owner}"
        if labels.rows and labels.rows[place]:
            return f"row {labels.rows[place]}"
        return f"A_ub[{place}]" if place < inequalities else f"A_eq[{place - inequalities}]"

    words = [member(place) for place in conflict[1 : 1 + count]]
    if count > LISTED:
        words.append(f"{count - LISTED} more {'bounds' if conflict[-1] >= m else 'rows and bounds'}")
    return f"{', '.join(words[:-1])} and {words[-1]}" if count > 1 else words[0]
