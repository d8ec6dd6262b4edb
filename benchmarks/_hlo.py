"""Counting what one trip of a loop asks for, in the optimized HLO that XLA prints."""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

_NO_WORK = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast", "after-all", "opt-barrier"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Instruction(NamedTuple):
    """One line of a computation."""

    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def entries(self) -> int:
        """Of its results."""
        return sum(_entries(sizes) for _, sizes in _ARRAY.findall(self.shape))

    @property
    def bytes(self) -> int:
        """Of its results."""
        return sum(_entries(sizes) * int(bits or 8) // 8 for bits, sizes in _ARRAY.findall(self.shape))

    @property
    def trips(self) -> int | None:
        """Of a loop, if XLA knows them."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(known[1]) if known else None

    def callees(self) -> list[str]:
        """The computations that it runs: a fusion's, a call's, a loop's body, a conditional's branches."""
        keys = "to_apply" if self.opcode == "call" else "calls|body|branch_computations|(?:true|false)_computation"
        lists = re.findall(rf"\b(?:{keys})=(\{{.*?\}}|\S+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(lists))


def _entries(sizes: str) -> int:
    return math.prod(int(size) for size in sizes.split(",") if size)


class Module:
    """A compiled program: its computations, each with its instructions by name."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                self.computations[header[2]] = body = {}
                if header[1]:
                    self.entry = header[2]
            elif found := _INSTRUCTION.match(line):
                name, shape, opcode, operands, attributes = found.groups()
                body[name] = Instruction(shape, opcode, re.findall(r"%([\w.-]+)", operands), attributes)

    def loops(self, name: str) -> list[str]:
        """The bodies of the outermost loops of unknown length in a computation."""
        found = []
        for each in self.computations[name].values():
            is_loop = each.opcode == "while" and each.trips is None
            found += each.callees() if is_loop else [body for callee in each.callees() for body in self.loops(callee)]
        return found

    def main_loop(self, name: str) -> str:
        """Of those, the one that moves the most."""
        return max(self.loops(name), key=lambda body: self.trip(body)["bytes"])

    def adding_scatters(self) -> int:
        """The scatters that add floating-point numbers at indices which may repeat. A GPU adds them in any order."""
        count = 0
        for each in (each for body in self.computations.values() for each in body.values()):
            if each.opcode == "scatter" and each.shape[0] in "fc" and "unique_indices=true" not in each.attributes:
                (combiner,) = re.findall(r"to_apply=%([\w.-]+)", each.attributes)
                count += any(inner.opcode == "add" for inner in self.computations[combiner].values())
        return count

    def arithmetic(self, name: str, lanes: int) -> Counter[str]:
        """How often each opcode is applied for one lane, in a computation that holds no loop."""
        total = Counter[str]()
        for each in self.computations[name].values():
            total[each.opcode] += each.entries // lanes
            for callee in each.callees():
                total += self.arithmetic(callee, lanes)
        return total

    def trip(self, name: str, choose: Callable[..., Counter[str]] = min) -> Counter[str]:
        """The launches, waits and bytes of a computation on a GPU.

        A conditional is a wait and the branch that `choose` picks. A loop of unknown length is one trip and two waits.
        """
        total, body = Counter[str](), self.computations[name]
        for each in body.values():
            if each.opcode in ("while", "conditional", "call"):
                inner = choose((self.trip(callee, choose) for callee in each.callees()), key=lambda c: c["launches"])
                total += Counter({key: count * (each.trips or 1) for key, count in inner.items()})
                total["waits"] += {"while": 2 * (each.trips is None), "conditional": 1, "call": 0}[each.opcode]
            elif each.opcode not in _NO_WORK:
                total += Counter(launches=1, bytes=each.bytes + sum(body[name].bytes for name in set(each.operands)))
        return total
