"""The sections and the tokens of a file in CPLEX's LP format."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from sfpjax._files._common import quoted
from sfpjax._files._programs._constraints import LineError

_HEADINGS = {
    "objective": r"m(?:in|ax)(?:imi[sz]e|imum)?(?P<several>\s+multi-objectives?)?",
    "constraints": r"subject\s+to|such\s+that|s\.t\.?|st\.?|lazy\s+constraints(?:\s+\d+\s*$)?",  # Gurobi's level
    "cuts": r"user\s+cuts",
    "bounds": r"bounds?",
    "nonlinear": r"sos|pwl|pwlobj|general\s+constraints",
    "integers": r"generals?|gen|integers?|int",
    "binaries": r"binary|binaries|bin",
    "semicontinuous": r"semi-continuous|semis?",
    "scenario": r"^scenario",
    "end": r"end",
}
_HEADING = re.compile(
    rf"\s*(?:{'|'.join(f'(?P<{kind}>{words})' for kind, words in _HEADINGS.items())})(?:\s*:\s*$|\s+(?![\s:])|$)", re.I
)
_USED_AS_VARIABLE = re.compile(r"[-+<>=≤≥]|free\s*$", re.I)
_OBJECTIVE_ATTRIBUTE = re.compile(r"\b(?:priority|weight|abstol|reltol)\s*=\s*\S+", re.I)

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?(?![^-+<>=≤≥\s])"
# CPLEX lets a name begin with punctuation, as in (a,b). But 2 (x + y) and 1,5x must not pass for terms.
_NAME_START = r"[^-+*^<>=≤≥:\[\]\s\d,;/()]|\((?=[^-+*^<>=≤≥:\s]*\))|(?<!\S)[,;)](?=[^\W\d])"
# Subscripts may hold operators, as in x(-1) and flow[a:b].
_NAME = rf"(?:{_NAME_START})(?:\([^\s()]*\)|\[[^\s\[\]]*\]|[^-+*^<>=≤≥:\[\]\s])*"
_TOKEN = re.compile(
    rf"""(?P<label>[^-+*^<>=≤≥:\s][^<>=≤≥:\s]{{0,255}}+|-\w+)\s*:(?![^\s\[]*\])
    |(?P<number>{_NUMBER})
    |(?P<name>{_NAME})
    |(?P<sign>[-+])
    |(?P<relation>[<>]=?|=[<>=]?|[≤≥])
    |(?P<other>\S)""",
    re.I | re.X,
)
# Gurobi separates all tokens by spaces, so in its files 2x and a-b are names.
_GUROBI_HEADER = "\\ LP format - for model browsing"
_GUROBI_TOKEN = re.compile(
    rf"(?<!\S)(?!(?:{_NUMBER})(?!\S))(?P<word>\w[^<>=≤≥:^\s]*)(?!\S)|{_TOKEN.pattern}", _TOKEN.flags
)


class Token(NamedTuple):
    kind: str  # a group of _TOKEN, "section", or "eof"
    text: str  # for a section, its key in _HEADINGS
    line: int


def begins_like_lp(text: str) -> bool:
    first = re.search(r"^[ \t]*[^\\\s][^\\\n]*", text, re.M)
    heading = first and _HEADING.match(first[0])
    return bool(heading and heading.lastgroup in ("objective", "constraints"))


def tokens(text: str, variables: Container[str]) -> Iterator[Token]:
    """The file's tokens. `variables` are those met so far, filled in by the caller as it reads."""
    section, last, number = "", Token("eof", "", 0), 0
    pattern, several_objectives = _GUROBI_TOKEN if _GUROBI_HEADER in text[:1000] else _TOKEN, False
    for number, whole in enumerate(text.split("\n"), start=1):
        line = whole.partition("\\")[0]
        if (heading := _HEADING.match(line)) and _opens_section(heading, section, last, variables):
            section, line = str(heading.lastgroup), line[heading.end() :]
            several_objectives = bool(heading["several"])
            yield (last := Token("section", section, number))
        elif not section and line.strip():
            raise LineError(
                number,
                f"CPLEX's LP format begins with Minimize, Maximize or Subject To, not {quoted(line.strip())}"
                + "; lp_solve's own format is not read, so have it write MPS" * (";" in line or "/*" in line),
            )
        for match in pattern.finditer(_OBJECTIVE_ATTRIBUTE.sub("", line) if several_objectives else line):
            kind = str(match.lastgroup)
            yield (last := Token("name" if kind == "word" else kind, match[kind], number))
    yield Token("eof", section, number)


def _opens_section(heading: re.Match[str], section: str, last: Token, variables: Container[str]) -> bool:
    """Whether a keyword at the start of a line is one, and not a variable of that name."""
    kind, line = str(heading.lastgroup), heading.string
    if not section:
        return True
    if kind == "objective" or last.kind in ("sign", "relation") or (line[0].isspace() and heading[kind] in variables):
        return False
    return (section, kind) == ("objective", "constraints") or not _USED_AS_VARIABLE.match(line, heading.end())
