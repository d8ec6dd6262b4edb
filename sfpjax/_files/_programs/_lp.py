"""The constraints of a linear program in CPLEX's LP format: its sections, their tokens, and what these say."""

import math
import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from sfpjax._files._common import damaged, listing, quoted
from sfpjax._files._programs._constraints import SCENARIOS_REFUSED, LinearProgram, LineError, ProgramBuilder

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
_Terms = list[tuple[int, float]]  # each column and its coefficient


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


def parse_lp(text: str) -> LinearProgram:
    return _Reader(text).read()


class _Reader:
    def __init__(self, text: str) -> None:
        self.builder = ProgramBuilder()
        self.binaries: set[int] = set()
        self.freed_after_upper: list[str] = []
        self._labels = set(re.findall(r"(?<!\S)(c\d+'*)\s*:", text))
        self._tokens = tokens(text, self.builder.columns)
        self.token = self.previous = next(self._tokens)

    def read(self) -> LinearProgram:
        section = ""
        while section != "end":
            if self.token.kind == "eof":
                raise damaged("it has no End")
            if self.token[:2] == ("section", "scenario"):
                raise LineError(self.token.line, SCENARIOS_REFUSED)
            if self.token.kind == "section":
                section = self._take().text
            elif section == "objective":
                self._objective_token()
            elif section == "constraints":
                self._constraint()
            elif section == "bounds":
                self._bound()
            elif section == "cuts":  # they are no part of the model
                self._take()
            elif section == "nonlinear":
                raise LineError(self.token.line, "this section is not read: the constraints must be linear")
            else:
                self._declaration(section)
        builder = self.builder
        if self.token.kind != "eof":
            builder.remarks.append(f"what follows End, from line {self.token.line}, was not read")
        for column in self.binaries:
            builder.lower[column] = max(builder.lower.get(column, 0.0), 0.0)
            builder.upper[column] = min(builder.upper.get(column, 1.0), 1.0)
        if self.freed_after_upper:
            builder.remarks.append(
                "free after an upper bound removes only the lower one, as CBC means it, though other solvers remove "
                f"both: {listing(self.freed_after_upper)}"
            )
        return builder.finish()

    def _take(self, kind: str | None = None, wanted: str = "") -> Token:
        if kind not in (None, self.token.kind):
            raise self._unexpected(wanted)
        self.previous, self.token = self.token, next(self._tokens, self.token)
        return self.previous

    def _unexpected(self, wanted: str) -> LineError:
        kind, text, line = self.token
        if kind in ("section", "eof") or (kind == "label" and line > self.previous.line):
            return LineError(self.previous.line, f"expected {wanted} after {quoted(self.previous.text)}")
        hint = "; the constraints must be linear" if text in ("[", "^", "*") else ""
        return LineError(line, f"expected {wanted}, not {quoted(text)}{hint}")

    def _objective_token(self) -> None:
        """The objective is dropped, but its variables come first."""
        if self.token.kind == "relation":
            raise LineError(self.token.line, "the objective holds a comparison; is Subject To missing?")
        kind, text, line = self._take()
        if kind == "name":
            if self.token.kind == "label" and self.token.line == line:
                raise LineError(line, "the objective's name cannot hold a space")
            self.builder.column(text)

    def _name_for(self, row: int) -> str:
        """CPLEX's name for a row that has none, with primes if the file gives that name to another."""
        name = f"c{row + 1}"
        while name in self._labels:
            name += "'"
        return name

    def _constraint(self) -> None:
        """`terms ≤ number`, `number ≤ terms` or `number ≤ terms ≤ number`, with any relation."""
        line, row = self.token.line, self.builder.height
        name = self._take().text if self.token.kind == "label" else self._name_for(row)
        empty = self.token.kind == "relation"
        terms, constant = self._sum()
        relation = self._relation()
        if terms or empty:
            bounds = _interval(relation, self._number())
        else:
            first = constant
            terms, constant = self._sum()
            bounds = self._second_side(-relation, first)
        self._end_of_statement()
        for column, value in terms:
            self.builder.add_entry(row, column, value, line)
        lower, upper = (bound if math.isinf(bound) else bound - constant for bound in bounds)
        if not math.isfinite(constant):
            raise LineError(line, "a constant beside the variables must be finite")
        self.builder.add_row(name, lower, upper, line)

    def _sum(self) -> tuple[_Terms, float]:
        terms: _Terms = []
        constant, first = 0.0, True
        while self.token.kind == "sign" or (first and self.token.kind != "relation"):
            value, first = self._sign(), False
            if self.token.kind == "number":
                value *= float(self._take().text)
                if self.token.text == "*":
                    self._take()
                elif self.token.kind != "name":
                    constant += value
                    continue
            terms.append((self.builder.column(self._take("name", "a variable").text), value))
        return terms, constant

    def _second_side(self, relation: int, number: float) -> tuple[float, float]:
        """The interval after `number ≤ something`, which may go on `≤ number`."""
        lower, upper = _interval(relation, number)
        if self.token.kind != "relation":
            return lower, upper
        if not relation or self._relation() != -relation:
            raise LineError(self.previous.line, "the two relations of a range must both be <= or both be >=")
        return (lower, self._number()) if relation > 0 else (self._number(), upper)

    def _bound(self) -> None:
        """`x ≤ number`, `number ≤ x`, `number ≤ x ≤ number` or `x free`. A later bound replaces an earlier one."""
        builder, line = self.builder, self.token.line
        if self.token.kind == "name":
            name = self._take().text
            if self.token.text.lower() == "free":
                self._take()
                relation, bounds = 0, (-math.inf, self._upper_when_free(name, line))
            else:
                relation = self._relation()
                bounds = _interval(relation, self._number())
        else:
            number, relation = self._number(), -self._relation()
            name = self._take("name", "a variable").text
            two_sided = self.token.kind == "relation"
            relation, bounds = 0 if two_sided else relation, self._second_side(relation, number)
        self._end_of_statement()
        column = builder.declared_column(name, line)
        if relation >= 0:
            builder.lower[column] = bounds[0]
        if relation <= 0:
            builder.upper[column] = bounds[1]
        builder.bound_lines[column] = line

    def _upper_when_free(self, name: str, line: int) -> float:
        """CBC writes the interval (−∞, 7] as `x <= 7` and then `x Free`."""
        column = self.builder.columns.get(name, -1)
        upper = math.inf if column in self.builder.lower else self.builder.upper.get(column, math.inf)
        if upper < math.inf:
            self.freed_after_upper.append(f"{name} (line {line})")
        return upper

    def _declaration(self, section: str) -> None:
        _, name, line = self._take("name", "a variable")
        column = self.builder.declared_column(name, line)
        (self.builder.semicontinuous if section == "semicontinuous" else self.builder.integers).add(column)
        self.builder.bound_lines.setdefault(column, line)
        if section == "binaries":
            self.binaries.add(column)

    def _sign(self) -> float:
        sign = 1.0
        while self.token.kind == "sign":
            sign *= -1 if self._take().text == "-" else 1
        return sign

    def _number(self) -> float:
        return self._sign() * float(self._take("number", "a number").text)

    def _relation(self) -> int:
        """−1 for ≤, 0 for = and 1 for ≥."""
        text = self._take("relation", "+, -, <=, >= or =").text
        return -1 if "<" in text or "≤" in text else 1 if ">" in text or "≥" in text else 0

    def _end_of_statement(self) -> None:
        """More on the line, such as a variable on the right-hand side, must not pass for the next constraint."""
        if self.token.line == self.previous.line and self.token.kind not in ("label", "eof"):
            raise self._unexpected("the end of the line")


def _interval(relation: int, number: float) -> tuple[float, float]:
    return -math.inf if relation < 0 else number, math.inf if relation > 0 else number
