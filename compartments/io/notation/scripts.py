"""Finding the model in a script: the call of a solver, and the function that gives the rates."""

from collections import defaultdict
from dataclasses import dataclass, field

from compartments.io.notation.assignments import sides_of
from compartments.io.notation.code_formulas import Entry, entries_in, name_of, vector_in
from compartments.io.notation.code_lines import Block, Line
from compartments.io.notation.state_vector import is_derivative
from compartments.io.notation.tokens import Token, Tokens, Unreadable, closing_index, index_of, split_at

TIME_NAMES = ("t", "time", "times", "Time", "tt", "_t")
# The arguments of each solver, in its order
_SOLVERS = {
    **dict.fromkeys(("ode", "lsoda", "lsode", "lsodar", "vode", "rk4", "rk", "euler"), ("y", "times", "func", "parms")),
    "odeint": ("func", "y0", "t", "args"),
    "solve_ivp": ("fun", "t_span", "y0"),
    "ODEProblem": ("func", "y0", "t_span", "parms"),
}


@dataclass(frozen=True)
class SolverCall:
    """The first call of a solver: the number of its line, and its arguments. A script with none has an empty one."""

    line: int
    arguments: dict[str, Tokens] = field(default_factory=dict)

    @property
    def function(self) -> Tokens:
        return self.arguments.get("func") or self.arguments.get("fun") or []

    @property
    def start(self) -> Tokens:
        return self.arguments.get("y") or self.arguments.get("y0") or []


def solver_call(lines: list[Line]) -> SolverCall:
    for number, line in enumerate(lines):
        for index, token in enumerate(line.tokens[:-1]):
            order = _SOLVERS.get(token.rpartition(".")[2])
            if order is None or line.tokens[index + 1] != "(":
                continue
            entries = entries_in(line.tokens[index + 2 : closing_index(line.tokens, index + 1)])
            named = {_full_label(entry.label, order): entry.tokens for entry in entries if entry.label}
            if "events" in named:
                raise Unreadable("events are not read. Remove them, and add a Pulse to the model.", token)
            unnamed = [entry.tokens for entry in entries if not entry.label]
            if len(entries) > 1:
                free = [label for label in order if label not in named]
                return SolverCall(number, named | dict(zip(free, unnamed, strict=False)))
    return SolverCall(len(lines))


def _full_label(label: str, order: tuple[str, ...]) -> str:
    """R lets an argument's name be cut short, as in par=."""
    return next((whole for whole in order if whole.startswith(label)), label)


def signature(function: Block) -> tuple[Token, list[Entry]]:
    """A function's name, and its arguments with any defaults."""
    header = function.header
    if "(" not in header:
        return header[0], []
    start = index_of(header, "(")
    before = [token for token in header[:start] if token != "not"] or header  # Julia's sir!
    name = header[0] if before[-1] == "function" else before[-1]
    parts = filter(None, split_at(header[start + 1 : closing_index(header, start)], (",",)))
    return name, [Entry(p[0], split_at(p, ("=",))[-1] if "=" in p else []) for p in parts if p[0] != "self"]


def bodies_of(lines: list[Line]) -> dict[Block, list[Line]]:
    """The lines of each function, without its docstring."""
    bodies = defaultdict(list)
    for line in lines:
        if line.function is not None and line.tokens[0][0] not in "'\"":
            bodies[line.function].append(line)
    return bodies


def model_function(lines: list[Line], call: SolverCall) -> Block | None:
    """The function that gives the rates, or None if the text is only its body."""
    bodies = bodies_of(lines)
    called = [function for function in bodies if signature(function)[0] in call.function]
    found = [f for f in called if _gives_rates(f, bodies[f])] or [f for f in bodies if _gives_rates(f, bodies[f])]
    if len(found) > 1:
        raise Unreadable("this is a second model. Give one at a time.", signature(found[1])[0])
    return next(iter(found or called), None)


def _gives_rates(function: Block, body: list[Line]) -> bool:
    """Whether a function assigns to a name such as dS, or returns a vector that depends on time."""
    arguments = [str(argument.label) for argument in signature(function)[1]]
    assigned = [name_of(line.tokens[0]) for line in body if sides_of(line.tokens)[0]]
    last = body[-1].tokens
    returns_vector = last[0] in ("return", "list") and vector_in(last[1:] if last[0] == "return" else last) is not None
    has_time = any(argument in TIME_NAMES for argument in arguments[:2])
    has_rates = any(is_derivative(name, {*arguments, *assigned} - {name}) for name in assigned)
    return len(arguments) > 1 and (has_rates or (returns_vector and has_time))


def time_and_state(arguments: list[Entry]) -> tuple[str, str, list[Entry]]:
    """What a model's function calls time and the state, and its other arguments."""
    names = [str(argument.label) for argument in arguments]
    if len(names) == 4 and names[3] == "t" and names[0].startswith("d"):  # Julia's f(du, u, p, t)
        return "t", names[1], arguments[2:3]
    if len(names) < 2:
        return "", "", []
    is_state_first = names[1] in (*TIME_NAMES, "_") and names[0] != "t"
    return (names[1], names[0], arguments[2:]) if is_state_first else (names[0], names[1], arguments[2:])
