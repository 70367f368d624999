"""The statements of a function for deSolve or SciPy, and of the script around it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from compartments.io.notation.assignments import Assignment, by_cases, in_single_steps, is_element, sides_of
from compartments.io.notation.code_formulas import (
    UNREAD_BLOCK,
    Entry,
    call_in,
    name_of,
    translate,
    vector_in,
    with_elements_named,
)
from compartments.io.notation.code_lines import Block, Line, is_madonna, lines_of
from compartments.io.notation.declarative import read_declarations
from compartments.io.notation.scripts import (
    TIME_NAMES,
    SolverCall,
    bodies_of,
    model_function,
    signature,
    solver_call,
    time_and_state,
)
from compartments.io.notation.state_vector import StateVector, index_in, is_derivative
from compartments.io.notation.tokens import (
    NO_ARRAYS,
    Kind,
    Reading,
    Statement,
    Token,
    Tokens,
    Unreadable,
    bracketed,
    closing_index,
    index_of,
)
from compartments.io.odes.declaration import unused_name

_CODE = re.compile(r"(?m)^[ \t]*(def \w+ *\(|function [\w!\[\], ]+[=(]|[\w.()\[\]]+ *<- *\S|[\w.]+ *= *function *\()")
_DERIVATIVE_IN_CODE = re.compile(r"(?m)^[ \t]*(d_?[A-Z]\w*|d\w+dt|d\w+\[\d+\]|d[a-su-z]|deriv\(\w+\)) *=")
_DERIVATIVE_IN_MATHEMATICS = re.compile(r"(?m)^[^#\n]{0,200}(\\d?frac|\\dot|(/ ?dt\)? *\(?\w*\)?|['′](\(t\))?) *&?=)")
_ODIN = re.compile(r"(?m)^[ \t]*(deriv|update)\([\w.\[\], ]+\) *(<-|=)")
_HARMLESS = ("print", "cat", "global", "pass", "names", "require", "library", "stopifnot", "assert")
_LONGEST_HELPER = 2000  # tokens


def is_program(text: str) -> bool:
    """Whether a text is code, and not mathematics."""
    if "\\begin{document}" in text:
        return False
    if is_madonna(text) or _CODE.search(text):
        return True
    return _DERIVATIVE_IN_CODE.search(text) is not None and not _DERIVATIVE_IN_MATHEMATICS.search(text)


def read_program(text: str) -> Reading:
    """The statements of a model in R, odin, Berkeley Madonna or Python."""
    if is_madonna(text) or _ODIN.search(text):
        return read_declarations(text)
    lines = lines_of(text)
    call = solver_call(lines)
    return _Program(lines, call, model_function(lines, call)).read()


@dataclass
class _Program:
    lines: list[Line]
    call: SolverCall
    model: Block | None
    reading: Reading = field(default_factory=Reading)
    vectors: dict[str, list[Entry]] = field(default_factory=dict)
    containers: set[str] = field(default_factory=set)  # the names whose elements may be picked
    functions_of_time: set[str] = field(default_factory=set)

    def read(self) -> Reading:
        clock, state, extra = time_and_state(signature(self.model)[1] if self.model else [])
        self.reading.time_names = {clock} if clock else {"t", "time"}
        lines = self._without_other_functions()
        body = [line for line in lines if self.model is None or self.model in line.blocks]
        before_call = set(map(id, self.lines[: self.call.line])) - set(map(id, body))
        self.containers = {state, *(str(argument.label) for argument in extra if len(extra) < 3)}
        self.containers |= {line.tokens[0] for line in body if line.tokens[1:2] + line.tokens[3:5] == ["(", ")", "="]}
        outer = self._script_values([line for line in lines if id(line) in before_call])
        passed = self._passed_values(extra)
        inner, result = self._body(body)
        start = self._vector(self.call.start)
        rates, inner = StateVector(state, inner, result, self.vectors).read(start)
        self.reading.constants |= {name_of(argument.label) for argument in extra if argument.label}
        self.reading.constants |= {assignment.name for assignment in inner if assignment.only_fetches}
        self._write(rates, inner, passed, outer, start or [])
        return self.reading

    def _add(
        self, kind: Kind, name: Token, tokens: Tokens, *, arguments: Sequence[str] = (), is_optional: bool = False
    ) -> None:
        formula = partial(translate, tokens, self.reading.time_names, self.functions_of_time)
        self.reading.statements.append(Statement(kind, name, formula, tuple(arguments), is_optional))

    def _named(self, tokens: Tokens) -> Tokens:
        return with_elements_named(tokens, self.containers)

    def _vector(self, tokens: Tokens) -> list[Entry] | None:
        """The entries of a vector that is written out or named."""
        entries = self.vectors.get(tokens[0]) if len(tokens) == 1 else vector_in(tokens)
        if entries is None and (call := call_in(tokens)) and call[0] in ("as.list", "unlist", "array") and call[1]:
            return self._vector(call[1][0].tokens)
        return entries

    def _without_other_functions(self) -> list[Line]:
        """The lines of the model and of what sets it up. A function that only returns a formula is a definition."""
        for function, body in bodies_of(self.lines).items():
            if function is not self.model:
                name, arguments = signature(function)
                self._define_function(name, [str(argument.label) for argument in arguments], _value_of(name, body))
        caller = self.lines[self.call.line].function if self.call.line < len(self.lines) else None
        around = next((line.blocks for line in self.lines if self.model in line.blocks), ())
        return [line for line in self.lines if line.function in (None, caller, *around)]

    def _define_function(self, name: Token, arguments: list[str], tokens: Tokens) -> None:
        if len(arguments) == 1 and arguments[0] in TIME_NAMES:
            self.functions_of_time.add(name_of(name))
            clock = min(self.reading.time_names)
            tokens, arguments = [token.respelt(clock) if token == arguments[0] else token for token in tokens], []
        elif not arguments:
            return
        self._add(Kind.DEFINITION, name_of(name), with_elements_named(tokens, ()), arguments=arguments)

    def _assignments(self, line: Line) -> Iterator[Assignment]:
        """What a line assigns. A vector is only remembered."""
        lefts, right = sides_of(line.tokens)
        if right[:1] == ["lambda"] and ":" in right:
            colon = index_of(right, ":")
            self._define_function(lefts[0][0], [token for token in right[1:colon] if token != ","], right[colon + 1 :])
            return
        entries, blocks = self._vector(right), line.inner_blocks
        for left in lefts:
            unpacked = vector_in(left)
            targets = [self._named(entry.tokens) for entry in unpacked or [Entry(None, left)]]
            if any(len(target) != 1 for target in targets):  # as in y[y < 0] <- 0
                if self.model is None or self.model in line.blocks:
                    raise Unreadable(NO_ARRAYS, left[0])
                continue
            names = [target[0] if is_element(target[0]) else name_of(target[0]) for target in targets]
            if unpacked and entries and len(entries) == len(names):
                yield from (Assignment(n, self._named(e.tokens), blocks) for n, e in zip(names, entries, strict=True))
            elif unpacked:
                is_from_start = re.fullmatch(r"\w+(\[0?:\d*\])?", "".join(right))
                for place, name in enumerate(names):
                    yield Assignment(name, [name.respelt(f"{right[0]}[#{place}]")] if is_from_start else right, blocks)
            elif entries is not None and not any(block.is_branch and self.model in line.blocks for block in blocks):
                self.vectors[names[0]] = entries
                self.containers.add(names[0])
            else:
                yield Assignment(names[0], self._named(right), blocks)

    def _script_values(self, lines: list[Line]) -> list[Assignment]:
        """The assignments around the function."""
        found: list[Assignment] = []
        for line in lines:
            lefts, right = sides_of(line.tokens)
            if lefts and lefts[0][:2] == ["names", "("] and len(lefts[0]) == 4:  # names(p) <- c("beta", "gamma")
                labels, entries = vector_in(right) or [], self.vectors.get(lefts[0][2], [])
                if len(labels) == len(entries):
                    pairs = zip(labels, entries, strict=True)
                    self.vectors[lefts[0][2]] = [Entry(name_of(label.tokens[0]), e.tokens) for label, e in pairs]
            elif lefts and len(lefts[0]) > 1 and lefts[0][0] in self.vectors and vector_in(lefts[0]) is None:
                self._set_element(lefts[0], right)
            elif lefts:
                found += self._assignments(line)
        return found

    def _set_element(self, left: Tokens, right: Tokens) -> None:
        """Follow p["beta"] <- 0.5. A vector that is changed in any other way is forgotten."""
        entries, (label, *rest) = self.vectors.pop(left[0]), self._named(left)
        if rest or is_element(label):
            cause = f"this change to {left[0]} is not followed, so none of its values is used."
            self.reading.doubts.append(Unreadable(cause, left[0]))
            return
        changed = [Entry(label, right) if entry.label == label else entry for entry in entries]
        self.vectors[left[0]] = changed if any(e.label == label for e in entries) else [*entries, Entry(label, right)]

    def _passed_values(self, extra: list[Entry]) -> list[Assignment]:
        """The values that reach the function through its arguments."""
        names, given = [argument.label for argument in extra if argument.label], self.call.arguments
        values: dict[Token, Tokens] = {e.label: e.tokens for e in extra if e.label and e.tokens}
        if "args" in given:
            values |= dict(zip(names, (entry.tokens for entry in self._vector(given["args"]) or []), strict=False))
        elif "parms" in given and names:
            values[names[0]] = given["parms"]
        elif self.call.function[:1] == ["lambda"] and ":" in self.call.function:
            _, entries = call_in(self.call.function[index_of(self.call.function, ":") + 1 :]) or ("", [])
            values |= dict(zip(names, (entry.tokens for entry in entries[2:] if not entry.label), strict=False))
            values |= {entry.label: entry.tokens for entry in entries if entry.label}
        found, vectors = [], []
        for name in names:
            if (vector := self._vector(values.get(name, [name]))) is not None:
                self.vectors[name] = vector
                vectors.append(vector)
            elif name in values:
                found.append(Assignment(name_of(name), self._named(values[name])))
        labelled = [entry for vector in (vectors if given and vectors else self.vectors.values()) for entry in vector]
        return found + [Assignment(entry.label, self._named(entry.tokens)) for entry in labelled if entry.label]

    def _body(self, lines: list[Line]) -> tuple[list[Assignment], list[Entry]]:
        """The function's assignments, and the rates that it returns."""
        found: list[Assignment] = []
        result, before = None, dict(self.vectors)
        for line in lines:
            tokens, first = line.tokens, line.tokens[0]
            if sides_of(tokens)[0] and first != "names":
                found += self._assignments(line)
            elif first in ("return", "list", "c") or (first == "with" and "list" in tokens[3:]):
                if result is not None or any(block.is_branch or block.is_loop for block in line.inner_blocks):
                    raise Unreadable("only one return is read. Write the choice as ifelse(t < 30, a, b).", first)
                result = self._returned(tokens, found)
            elif first in ("+", "-", "*", "/"):
                cause = "this line is not part of the one before it, which is complete. End that one with the sign."
                raise Unreadable(cause, first)
            elif self.model is not None and first not in _HARMLESS and first[0] not in "'\"" and len(tokens) > 1:
                raise Unreadable("this line is not understood. Remove it if it does not change the equations.", first)
        made = {name: entries for name, entries in self.vectors.items() if before.get(name) is not entries}
        if result is None:
            result = self._unreturned(found, made)
        if self.model is None:
            found += [Assignment(e.label, e.tokens) for entries in made.values() for e in entries if e.label]
        return found, result

    def _unreturned(self, assignments: list[Assignment], vectors: dict[str, list[Entry]]) -> list[Entry]:
        """The rates of a body that returns nothing: a vector that it fills, or else its names such as dS."""
        filled = [a.name.respelt(a.name.partition("[")[0]) for a in assignments if is_element(a.name)]
        if filled:
            return self._returned(filled[-1:], assignments)
        if made := [entries for name, entries in vectors.items() if name.startswith("d")]:
            return [Entry(entry.label, self._named(entry.tokens)) for entry in made[-1]]
        used = {name_of(token) for assignment in assignments for token in assignment.tokens}
        names = dict.fromkeys(assignment.name for assignment in assignments)
        # One rate may be written in another, as in dI = -dS - dR.
        return [
            Entry(None, [name]) for name in names if is_derivative(name, used - {name} if name[1:] in used else used)
        ]

    def _returned(self, tokens: Tokens, assignments: list[Assignment]) -> list[Entry]:
        place, tokens = tokens[0], tokens[1:] if tokens[0] == "return" else tokens
        if tokens[:1] == ["("] and closing_index(tokens, 0) == len(tokens) - 1:
            tokens = tokens[1:-1]
        function, arguments = call_in(tokens) or ("", [])
        if function == "with" and arguments:
            return self._returned(arguments[-1].tokens, assignments)
        if function == "list" and arguments:  # the rest of deSolve's list is extra output
            tokens = arguments[0].tokens
        if not tokens:
            raise Unreadable("the function returns nothing.", place)
        slots = {a.name for a in assignments if is_element(a.name) and a.name.startswith(f"{''.join(tokens)}[")}
        if slots:
            ordered = sorted(slots, key=index_in)
            if index_in(ordered[0]) > 1 or index_in(ordered[-1]) - index_in(ordered[0]) >= len(ordered):
                raise Unreadable("some elements of this vector are given no rate.", ordered[0])
            return [Entry(None, [slot]) for slot in ordered]
        return [
            Entry(entry.label, self._named(entry.tokens)) for entry in self._vector(tokens) or [Entry(None, tokens)]
        ]

    def _write(
        self,
        rates: dict[Token, Tokens],
        inner: list[Assignment],
        passed: list[Assignment],
        outer: list[Assignment],
        start: list[Entry],
    ) -> None:
        """Write the statements. Where a name hides another, the function's own comes first, then its arguments."""
        inner = [assignment for assignment in inner if not assignment.only_fetches]
        passed = [a for a in passed if list(map(name_of, a.tokens)) != [a.name]]
        taken: set[str] = {token for a in (*inner, *passed, *outer) for token in (a.name, *a.tokens)} | set(rates)
        outside = {*(a.name for a in (*passed, *outer)), *self.reading.constants, *(rates if self.model else ())}
        steps, latest = in_single_steps(inner, taken, outside)
        formulas = {step.name: step.tokens for step in steps}
        hidden = {a.name for a in (*steps, *passed) if a.name not in rates} & {a.name for a in outer}
        renamed: dict[str, str] = {name: unused_name(f"{name}_0", taken) for name in hidden}

        def add_value(kind: Kind, name: Token, tokens: Tokens) -> None:
            tokens = [token.respelt(renamed.get(name_of(token), token)) for token in self._with_sum_written(tokens)]
            self._add(kind, name, tokens, is_optional=True)

        for name, tokens in rates.items():
            tokens = [token.respelt(latest.get(name_of(token), token)) for token in tokens]
            self._add(Kind.RATE, name, formulas.get(tokens[0], tokens) if len(tokens) == 1 else tokens)
        for step in steps:
            if step.name in rates and self.model is not None:
                cause = NO_ARRAYS if "[" in step.tokens else f"{step.name} is a state, so it cannot be set here."
                raise Unreadable(cause, step.name)
            self._add(Kind.DEFINITION, step.name, step.tokens)
        for name, entry in zip(rates, start if len(start) == len(rates) else [], strict=False):
            if entry.tokens != [name]:
                add_value(Kind.INITIAL, name, self._named(entry.tokens))
        for assignment in passed:
            if assignment.name not in formulas:
                add_value(Kind.DEFINITION, assignment.name, assignment.tokens)
        for assignment in outer:
            name = assignment.name
            add_value(Kind.DEFINITION, name.respelt(renamed.get(name, name)), assignment.tokens)

    def _with_sum_written(self, tokens: Tokens) -> Tokens:
        """sum(start) as the sum of its entries."""
        function, arguments = call_in(tokens) or ("", [])
        entries = self._vector(arguments[0].tokens) if function == "sum" and len(arguments) == 1 else None
        if not entries:
            return tokens
        return [token for entry in entries for token in (tokens[0].respelt("+"), *bracketed(entry.tokens, tokens[0]))]


def _value_of(name: Token, body: list[Line]) -> Tokens:
    """What a helper function returns, with its own variables written out."""
    values: dict[str, Tokens] = {}
    results: list[Assignment] = []
    for line in body:
        lefts, right = sides_of(line.tokens)
        tokens = [token for token in right or line.tokens if token != "return"]
        tokens = [part for t in tokens for part in (bracketed(values[t], t) if t in values else [t])]
        if len(tokens) > _LONGEST_HELPER or (lefts and (line.inner_blocks or len(lefts[0]) > 1 or results)):
            return [line.tokens[0].respelt(UNREAD_BLOCK)]
        if lefts:
            values[lefts[0][0]] = tokens
        else:
            results.append(Assignment(name, tokens, line.inner_blocks))
    return by_cases(results) if results else [name.respelt(UNREAD_BLOCK)]
