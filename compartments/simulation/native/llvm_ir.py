"""Part of a graph as LLVM IR, over vectors that hold one number for each of several runs.

Every function is `void name(work, state, out)`. Each argument points at rows of `lanes` doubles.
"""

import struct
from collections.abc import Mapping, Sequence

from compartments.equations.expression_graph import HUGE, LIBRARY, SPECIAL, TINY, ExpressionGraph, Node

Place = tuple[str, int]  # "work", "state" or "out", and a row
# LLVM's time grows faster than the length of a function, so long ones are cut up and long sums become loops.
_LONGEST_FUNCTION = 300
_LONGEST_SUM = 24
_ARGUMENTS = "ptr noalias %work, ptr noalias %state, ptr noalias %out"
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}

_SUM = """define internal {V} @sum(ptr %work, ptr %rows, ptr %weights, i64 %count) noinline nounwind {{
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %total = phi {V} [zeroinitializer, %entry], [%sum, %loop]
  %row.at = getelementptr i64, ptr %rows, i64 %i
  %row = load i64, ptr %row.at
  %weight.at = getelementptr double, ptr %weights, i64 %i
  %weight = load double, ptr %weight.at
  %first = insertelement {V} undef, double %weight, i32 0
  %broadcast = shufflevector {V} %first, {V} undef, <{lanes} x i32> zeroinitializer
  %term.at = getelementptr {V}, ptr %work, i64 %row
  %term = load {V}, ptr %term.at, align 8
  %product = fmul contract {V} %broadcast, %term
  %sum = fadd contract {V} %total, %product
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %loop, label %done
done:
  ret {V} %sum
}}"""
_SEARCH = """define internal double @search(double %x, ptr %entries, i64 %count) noinline nounwind {
entry:
  br label %loop
loop:
  %low = phi i64 [0, %entry], [%new.low, %loop]
  %high = phi i64 [%count, %entry], [%new.high, %loop]
  %both = add i64 %low, %high
  %middle = lshr i64 %both, 1
  %at = getelementptr double, ptr %entries, i64 %middle
  %found = load double, ptr %at
  %passed = fcmp ole double %found, %x
  %above = add i64 %middle, 1
  %new.low = select i1 %passed, i64 %above, i64 %low
  %new.high = select i1 %passed, i64 %high, i64 %middle
  %more = icmp slt i64 %new.low, %new.high
  br i1 %more, label %loop, label %done
done:
  %result = sitofp i64 %new.low to double
  ret double %result
}"""
_TABLE = """define internal double @table(double %x, ptr %entries, i64 %count) noinline nounwind {
  %position = fptosi double %x to i64
  %at = getelementptr double, ptr %entries, i64 %position
  %found = load double, ptr %at
  ret double %found
}"""

# Each lane has its own position in a list of rows of `work`. `choose` reads that row, and `scatter` also adds to it.
_INDEXED = {
    "choose": "",
    "scatter": """%amount = extractelement {V} %amounts, i64 %lane
  %sum = fadd double %found, %amount
  store double %sum, ptr %at""",
}
_BY_LANE = """define internal {V} @{name}(ptr %work, ptr %rows, {V} %positions, {V} %amounts) noinline nounwind {{
entry:
  br label %loop
loop:
  %lane = phi i64 [0, %entry], [%next, %loop]
  %earlier = phi {V} [zeroinitializer, %entry], [%result, %loop]
  %position = extractelement {V} %positions, i64 %lane
  %index = fptosi double %position to i64
  %row.at = getelementptr i64, ptr %rows, i64 %index
  %row = load i64, ptr %row.at
  %at = getelementptr [{lanes} x double], ptr %work, i64 %row, i64 %lane
  %found = load double, ptr %at
  {update}
  %result = insertelement {V} %earlier, double %found, i64 %lane
  %next = add i64 %lane, 1
  %more = icmp slt i64 %next, {lanes}
  br i1 %more, label %loop, label %done
done:
  ret {V} %result
}}"""


def _double(number: float) -> str:
    return f"double 0x{struct.pack('>d', number).hex()}"


def _reads_rows(node: Node) -> bool:
    """Whether a helper does this operation, and finds its arguments in `work`."""
    return len(node.args) > _LONGEST_SUM or node.op in _INDEXED


class Emitter:
    """Collects functions into one module. `rows` is how many rows of `work` they need, and grows as they are added."""

    def __init__(self, graph: ExpressionGraph, lanes: int, rows: int) -> None:
        self.graph, self.lanes, self.rows = graph, lanes, rows
        self.vector = f"<{lanes} x double>"
        self._parts: dict[str, str] = {}

    def module(self) -> str:
        return "\n".join(self._parts.values())

    def new_row(self) -> Place:
        self.rows += 1
        return "work", self.rows - 1

    def function(self, name: str, results: Sequence[tuple[int, Place]], given: Mapping[int, Place]) -> None:
        """Add a function that stores nodes in places. `given` holds every input, and any node already worked out."""
        nodes = self.graph.nodes
        order = [n for n in self.graph.needed((n for n, _ in results), given) if n not in given and nodes[n].args]
        pieces: list[list[int]] = [[]]
        length = 0
        for node in order:
            if length > _LONGEST_FUNCTION:
                pieces.append([])
                length = 0
            pieces[-1].append(node)
            length += 1 if _reads_rows(nodes[node]) else len(nodes[node].args)
        piece_of = {node: number for number, piece in enumerate(pieces) for node in piece}
        places = dict(given)
        stores: dict[int, list[Place]] = {}
        for node, place in results:
            stores.setdefault(node, []).append(place)
        for node in order:
            in_loop = _reads_rows(nodes[node])
            for arg in nodes[node].args:
                crosses = arg not in places and piece_of.get(arg, piece_of[node]) != piece_of[node]
                if crosses or (in_loop and places.get(arg, ("",))[0] != "work"):
                    row = self.new_row()
                    stores.setdefault(arg, []).append(row)
                    places[arg] = row
        copies = [node for node in stores if node not in piece_of]
        groups = [copies[first : first + _LONGEST_FUNCTION] for first in range(0, len(copies), _LONGEST_FUNCTION)]
        bodies = [
            _BasicBlock(self, given, f"c{i}").write(group, stores, evaluate=False) for i, group in enumerate(groups)
        ]
        bodies += [
            _BasicBlock(self, places, f"p{i}").write(piece, stores, evaluate=True) for i, piece in enumerate(pieces)
        ]
        if len(bodies) > 2:
            for number, body in enumerate(bodies):
                self._define(f"internal void @{name}.{number}", body)
            bodies = [f"  call void @{name}.{number}({_ARGUMENTS})" for number in range(len(bodies))]
        self._define(f"void @{name}", "\n".join(bodies))

    def _define(self, head: str, body: str) -> None:
        self._parts[head] = f"define {head}({_ARGUMENTS}) noinline nounwind {{\n{body}\n  ret void\n}}"

    def constants(self, numbers: Sequence[float], *, integers: bool = False) -> str:
        """A pointer to a constant array."""
        name = f"@data{len(self._parts)}"
        entries = ", ".join(f"i64 {number}" if integers else _double(number) for number in numbers)
        self._parts[name] = (
            f"{name} = private constant [{len(numbers)} x {'i64' if integers else 'double'}] [{entries}]"
        )
        return f"ptr {name}"

    def helper(self, op: str) -> str:
        """The name of the function that does an operation on vectors."""
        vector = self.vector
        if op in _INTRINSICS:
            name = f"@llvm.{_INTRINSICS[op]}.v{self.lanes}f64"
            self._parts[name] = f"declare {vector} {name}({vector})"
            return name
        if op == "sum":
            self._parts[op] = _SUM.format(V=vector, lanes=self.lanes)
            return "@sum"
        if op in _INDEXED:
            self._parts[op] = _BY_LANE.format(V=vector, lanes=self.lanes, name=op, update=_INDEXED[op].format(V=vector))
            return f"@{op}"
        vectors = ["%a", "%b"] if op == "pow" else ["%a"]
        extra = [] if op in (*LIBRARY, *SPECIAL, "pow") else ["ptr %entries", "i64 %count"]
        library = f"declare double @{op}({', '.join(['double'] * len(vectors))}) nounwind"
        lines = [{"search": _SEARCH, "table": _TABLE}.get(op, library)]
        arguments = ", ".join([*(f"{vector} {v}" for v in vectors), *extra])
        lines.append(f"define internal {vector} @each.{op}({arguments}) noinline nounwind {{")
        result = "undef"
        for lane in range(self.lanes):
            lines += [f"  {v}{lane} = extractelement {vector} {v}, i32 {lane}" for v in vectors]
            lines.append(
                f"  %x{lane} = call double @{op}({', '.join([*(f'double {v}{lane}' for v in vectors), *extra])})"
            )
            lines.append(f"  %r{lane} = insertelement {vector} {result}, double %x{lane}, i32 {lane}")
            result = f"%r{lane}"
        self._parts[op] = "\n".join([*lines, f"  ret {vector} {result}", "}"])
        return f"@each.{op}"


class _BasicBlock:
    """A straight run of instructions, which loads each input when it is first needed."""

    def __init__(self, emitter: Emitter, places: Mapping[int, Place], prefix: str) -> None:
        self.emitter, self.places, self.prefix, self.vector = emitter, places, prefix, emitter.vector
        self.lines: list[str] = []
        self.names: dict[int, str] = {}

    def write(self, nodes: Sequence[int], stores: Mapping[int, list[Place]], *, evaluate: bool) -> str:
        for node in nodes:
            if evaluate:
                self.names[node] = self._operation(node)
            for place in stores.get(node, ()):
                value = self._value(node)
                self.lines.append(f"  store {self.vector} {value}, ptr {self._address(place)}, align 8")
        return "\n".join(self.lines)

    def _emit(self, instruction: str) -> str:
        name = f"%{self.prefix}.{len(self.lines)}"
        self.lines.append(f"  {name} = {instruction}")
        return name

    def _address(self, place: Place) -> str:
        return self._emit(f"getelementptr {self.vector}, ptr %{place[0]}, i64 {place[1]}")

    def _number(self, number: float) -> str:
        return f"<{', '.join([_double(number)] * self.emitter.lanes)}>"

    def _value(self, node: int) -> str:
        if node not in self.names:
            op, _, data = self.emitter.graph.nodes[node]
            if op == "const":
                return self._number(data)
            self.names[node] = self._emit(f"load {self.vector}, ptr {self._address(self.places[node])}, align 8")
        return self.names[node]

    def _binary(self, instruction: str, a: str, b: str) -> str:
        return self._emit(f"{instruction} contract {self.vector} {a}, {b}")

    def _select(self, test: str, a: str, b: str, yes: str, no: str) -> str:
        holds = self._emit(f"fcmp {test} {self.vector} {a}, {b}")
        return self._emit(f"select <{self.emitter.lanes} x i1> {holds}, {self.vector} {yes}, {self.vector} {no}")

    def _call(self, op: str, arguments: Sequence[str]) -> str:
        return self._emit(f"call {self.vector} {self.emitter.helper(op)}({', '.join(arguments)})")

    def _operation(self, node: int) -> str:
        op, args, data = self.emitter.graph.nodes[node]
        if op == "linear":
            return self._sum(args, data)
        if op in _INDEXED:
            leading = 2 if op == "scatter" else 1
            rows = self.emitter.constants([self.places[arg][1] for arg in args[leading:]], integers=True)
            position, amount = (f"{self.vector} {self._value(arg)}" for arg in (args[0], args[leading - 1]))
            return self._call(op, ["ptr %work", rows, position, amount])
        operands = [self._value(arg) for arg in args]
        a, b = operands[0], operands[-1]
        match op:
            case "mul" | "div":
                return self._binary(f"f{op}", a, b)
            case "recip":
                return self._binary("fdiv", self._number(1), self._binary("fadd", a, self._number(TINY)))
            case "min" | "max":
                return self._select("olt" if op == "min" else "ogt", b, a, b, a)
            case "lt" | "le" | "eq":
                return self._select(_COMPARISONS[op], a, b, self._number(1), self._number(0))
            case "select":
                return self._select("une", a, self._number(0), operands[1], b)
        tables = [] if data is None else [self.emitter.constants(data), f"i64 {len(data)}"]
        result = self._call(op, [*(f"{self.vector} {word}" for word in operands), *tables])
        least = self._number(-HUGE)
        return self._select("ogt", least, result, least, result) if op == "log" else result

    def _sum(self, args: Sequence[int], weights: Sequence[float]) -> str:
        if len(args) > _LONGEST_SUM:
            rows = self.emitter.constants([self.places[arg][1] for arg in args], integers=True)
            return self._call("sum", ["ptr %work", rows, self.emitter.constants(weights), f"i64 {len(args)}"])
        total = ""
        for weight, arg in sorted(zip(weights, args, strict=True), key=lambda term: term[0] < 0):
            term = self._value(arg)
            if total and weight == -1:
                total = self._binary("fsub", total, term)
                continue
            term = term if weight == 1 else self._binary("fmul", self._number(weight), term)
            total = self._binary("fadd", total, term) if total else term
        return total
