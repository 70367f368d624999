"""Naming the elements of a program's state vector. A solver goes by their order, so the order is checked."""

import re
from collections.abc import Container, Mapping
from dataclasses import replace

from compartments.io.notation.assignments import Assignment, is_element
from compartments.io.notation.code_formulas import Entry, is_identifier, name_of
from compartments.io.notation.tokens import Token, Tokens, Unreadable, bracketed

_DERIVATIVE_NAME = re.compile(r"d_?(\w+?)_?dt|(\w+?)_?(?:dot|prime)|d_?(\w+)")


def is_derivative(name: str, used: Container[str]) -> bool:
    """Whether a name looks like dSdt, S_dot or dS, given the names that formulas use."""
    match = _DERIVATIVE_NAME.fullmatch(name)
    if match is None or name == "dt":
        return False
    return match[3] is None or ((match[3] in used or match[3][0].isupper()) and name not in used)


def index_in(element: str) -> int:
    return int(element.rpartition("[")[2].strip("#]"))


def _vector_of(element: str) -> str:
    return element.rpartition("[")[0]


def _state_of(entry: Entry) -> str | None:
    """The state whose rate an entry is, by its name or its label: S for dS, dSdt or S_dot."""
    for name in (entry.tokens[0] if len(entry.tokens) == 1 else None, entry.label):
        match = None if name is None else _DERIVATIVE_NAME.fullmatch(name_of(name))
        if match and is_identifier(stem := match[match.lastindex or 0]):
            return stem
    return entry.label


class StateVector:
    """The states of a function, whose argument `vector` holds them and which returns the rates `result`."""

    def __init__(
        self, vector: str, assignments: list[Assignment], result: list[Entry], vectors: Mapping[str, list[Entry]]
    ) -> None:
        self.result, self.vectors = result, vectors
        self.changed: set[str] = set()  # the names that no longer mean what they do in the script
        self.assigned = {assignment.name for assignment in assignments}
        self.used = {
            token for tokens in (*(a.tokens for a in assignments), *(e.tokens for e in result)) for token in tokens
        }
        elements = [token for token in (*self.used, *self.assigned) if is_element(token)]
        self.first_index = 0 if any(element.endswith("[0]") for element in elements) else 1
        fetches = [a for a in assignments if len(a.tokens) == 1 and is_element(a.tokens[0])]
        spelt = set(map(_state_of, result))
        self.vector = vector or next((_vector_of(a.tokens[0]) for a in fetches if a.name in spelt), "")
        self.aliases = {self.vector, *(a.name for a in assignments if a.tokens == [self.vector])}
        unpacking = [a for a in fetches if _vector_of(a.tokens[0]) in self.aliases]
        self.unpacked = {self._place(a.tokens[0]): a.name for a in unpacking if a.name != "_"}
        self.others = [assignment for assignment in assignments if assignment not in unpacking]

    def _place(self, element: str) -> int:
        return index_in(element) - (0 if "#" in element else self.first_index)

    def read(self, start: list[Entry] | None) -> tuple[dict[Token, Tokens], list[Assignment]]:
        """Each state with its rate, and the other assignments, all with names in place of y[1]."""
        names = self._names(start)
        named = []
        for assignment in self.others:
            named.append(replace(assignment, tokens=self._named(assignment.tokens, names)))
            if not named[-1].only_fetches:
                self.changed.add(assignment.name)
        return {name: self._named(e.tokens, names) for name, e in zip(names, self.result, strict=True)}, named

    def _names(self, start: list[Entry] | None) -> list[Token]:
        labels = [entry.label for entry in start or []]
        if start is None and not self.unpacked:
            spelt = set(map(_state_of, self.result))
            candidates = ([entry.label for entry in entries] for entries in self.vectors.values())
            labels = next((candidate for candidate in candidates if set(candidate) == spelt), [])
        declared = {place: label for place, label in enumerate(labels) if label} | self.unpacked
        is_indexed = any(is_element(token) and _vector_of(token) in self.aliases for token in self.used)
        names = []
        for place, entry in enumerate(self.result):
            name, by_rate, token = declared.get(place), _state_of(entry), entry.tokens[0]
            if name and by_rate != name and by_rate in declared.values():
                cause = f"this rate is returned in the place of {name}. Return the rates in the order of the states."
                raise Unreadable(cause, token)
            if not (name or by_rate or is_indexed):
                raise Unreadable("it is unclear whose rate this is. Name it, as in dS for S.", token)
            names.append(token.respelt(name or by_rate or f"{self.vector}_{place + self.first_index}"))
        lacking = [name for place, name in self.unpacked.items() if not 0 <= place < len(names) and name in self.used]
        if names and (lacking or len(labels) > len(names) or len(set(names)) < len(names)):
            raise Unreadable("the rates are not as many as the states. Arrays are not read.", names[0])
        return names

    def _named(self, tokens: Tokens, names: list[Token]) -> Tokens:
        vector = re.escape(self.vector)
        if re.fullmatch(rf"(np\.)?sum \( {vector} \)|{vector}\.sum \( \)", " ".join(tokens)):
            return [part for name in names for part in tokens[0].all_of("+", name)]
        return [part for token in tokens for part in self._element(token, names, len(tokens) == 1)]

    def _element(self, token: Token, names: list[Token], is_alone: bool) -> Tokens:
        if not is_element(token) or token in self.assigned:
            return [token]
        vector, place = _vector_of(token), self._place(token)
        if vector in self.aliases:
            if not 0 <= place < len(names):
                raise Unreadable("no rate is returned for this state.", token)
            return [token.respelt(names[place])]
        entries = self.vectors.get(vector, [])
        if not 0 <= place < len(entries):  # a parameter with no value, which p[2] or the line's left side names
            return [token if is_alone else token.respelt(f"{vector}_{index_in(token)}")]
        entry = entries[place]
        if clash := self.changed.intersection(map(name_of, [entry.label] if entry.label else entry.tokens)):
            raise Unreadable(f"this is the script's {min(clash)}, which has another meaning here. Rename one.", token)
        if entry.label:
            return [entry.label]
        return entry.tokens if len(entry.tokens) == 1 else bracketed(entry.tokens, token)
