"""The words of the CPLEX LP format as regular expressions, and a cursor that steps over them.

Repeats are possessive (`*+`, `++`) and choices atomic (`(?>...)`): a word is as long as it can be and is
never split again, so no text is scanned more than a few times.
"""

import re

from jaxmp.interfaces.files.model import BadLine

_IN_NAME = r"[^\s\x00-\x1f\x7f:+\-*^<>=\[\]]"
# Gurobi writes names such as flow[a,b]. A quadratic term differs from a subscript by its * or ^.
_IN_WORD = rf"(?:{_IN_NAME}++|(?<={_IN_NAME})(?:\[[^\s*^\[\]]++\])++)"

NAME = rf"(?![0-9/]|\.[0-9]){_IN_WORD}++"
NUMBER = r"(?>(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?)"
LABEL = rf"(?:{NUMBER}|{_IN_WORD}++)"
SIGNS = r"[-+\s]*+"
COMPARISON = r"(?>[<>]=?|=[<>=]?)"

_FOUND = re.compile(rf"{NUMBER}|{NAME}|{COMPARISON}|.")
_GAP = re.compile(r"\s*+")


def keyword(spellings: str) -> str:
    """A whole word that matches `spellings` in either case. A space in them stands for any within a line."""
    spaced = spellings.replace(" ", r"(?u:[^\S\n])")
    return rf"(?ai:{spaced})(?!{_IN_WORD})"


def phrase(pattern: str) -> re.Pattern[str]:
    """`pattern` and the white space after it, for a `Scanner` to take."""
    return re.compile(rf"(?:{pattern})(?P<gap>\s*+)")


class Scanner:
    """A cursor within one section of the text. It rests at the start of a word, or at the section's end."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._position = self._end = 0
        self._taken = 0  # where the last word ended
        self._counted, self._line = 0, 1  # a position and its line, from which to count on

    def enter(self, start: int, end: int) -> None:
        gap = _GAP.match(self._text, start, end)
        assert gap
        self._taken, self._position, self._end = start, gap.end(), end

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Step over a `phrase`, if it comes next."""
        match = pattern.match(self._text, self._position, self._end)
        if match:
            self._taken, self._position = match.span("gap")
        return match

    def expect(self, pattern: re.Pattern[str], wanted: str) -> re.Match[str]:
        if match := self.take(pattern):
            return match
        raise self.unexpected(wanted)

    def sees(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.match(self._text, self._position, self._end))

    def at_end(self) -> bool:
        return self._position == self._end

    def at_new_line(self) -> bool:
        return "\n" in self._text[self._taken : self._position]

    def line(self) -> int:
        """The line of the last word taken."""
        return self._line_of(self._taken)

    def unexpected(self, wanted: str, advice: str = "") -> BadLine:
        """The error for the next word, which is not what was `wanted`."""
        found = _FOUND.match(self._text, self._position)
        cause = f"expected {wanted}, but found " + (f"{found[0]!r:.60}" if found else "the end of the file")
        line = self._line_of(self._position) if found else self.line()
        return BadLine(line, f"{cause}; {advice}" if advice else cause)

    def _line_of(self, position: int) -> int:
        """Positions must be asked for in ascending order."""
        self._line += self._text.count("\n", self._counted, position)
        self._counted = position
        return self._line
