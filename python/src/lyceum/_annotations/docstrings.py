"""Reads the summary of a docstring, and what it says of each parameter or field in Google, Sphinx or NumPy style."""

import inspect
import re
from itertools import takewhile
from typing import NamedTuple

_OF_NAMES = "Args|Arguments|Parameters|Keyword Args|Keyword Arguments|Other Parameters|Attributes"
_SECTION = re.compile(rf"^(?:(?:{_OF_NAMES}|Returns|Yields|Raises):$|:(?:param|returns?|raises)\b)", re.MULTILINE)
_SPHINX = re.compile(r":(?:param|ivar) (?:[^:]* )?(\w+):(.*)")
_GOOGLE = re.compile(r"\s*(\w+)(?: \(.*?\))?:(.*)")
_NUMPY = re.compile(r"(\w+)(?: ?:.*)?()$")


class Docstring(NamedTuple):
    summary: str
    """The first paragraph."""
    entries: dict[str, str]

    @property
    def description(self) -> dict[str, str]:
        return {"description": self.summary} if self.summary else {}

    def of(self, name: str) -> dict[str, str]:
        return {"description": self.entries[name]} if self.entries.get(name) else {}


def read_docstring(text: str | None) -> Docstring:
    text = inspect.cleandoc(text or "")
    lines = text.splitlines()
    entries: dict[str, str] = {}
    # How the section that is being read writes an entry, if it is one that has them.
    style: re.Pattern[str] | None = None
    index = 0
    while index < len(lines):
        line, index = lines[index], index + 1
        if index < len(lines) and re.fullmatch(r"-{3,}", lines[index]):
            style = _NUMPY if re.fullmatch(_OF_NAMES, line) else None
        elif re.fullmatch(r"[A-Z][\w ]*:", line):
            style = _GOOGLE if re.fullmatch(_OF_NAMES, line[:-1]) else None
        elif entry := _SPHINX.match(line) or (style and style.match(line)):
            more = _indented_below(line, lines[index:])
            entries[entry[1]] = " ".join(" ".join([entry[2], *more]).split())
            index += len(more)
    return Docstring(_SECTION.split(text.split("\n\n")[0])[0].strip(), entries)


def _indented_below(line: str, following: list[str]) -> list[str]:
    indent = len(line) - len(line.lstrip())
    return list(takewhile(lambda each: not each[: indent + 1].strip(), following))
