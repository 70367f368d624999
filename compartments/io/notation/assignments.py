"""A program's assignments, which happen in turn, as definitions that all hold at once."""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass

from compartments.io.notation.code_formulas import UNREAD_BLOCK, name_of
from compartments.io.notation.code_lines import ASSIGNMENTS, Block
from compartments.io.notation.tokens import Token, Tokens, bracketed, split_at
from compartments.io.odes.declaration import unused_name


@dataclass(frozen=True)
class Assignment:
    """A name and its formula, with the branches and loops around them."""

    name: Token
    tokens: Tokens
    blocks: tuple[Block, ...] = ()

    @property
    def only_fetches(self) -> bool:
        """Whether it only takes a value from the arguments, as beta <- p["beta"] and beta <- p[1] do."""
        return len(self.tokens) == 1 and (name_of(self.tokens[0]) == self.name or is_element(self.tokens[0]))


def is_element(token: str) -> bool:
    """Whether a token is an element of a vector: y[1], or y[#0] for the first of an unpacking."""
    return re.fullmatch(r".+\[#?[0-9]+\]", token) is not None


def sides_of(tokens: Tokens) -> tuple[list[Tokens], Tokens]:
    """The left sides of an assignment and its right side, in which x += 1 is x + (1). Another line has neither."""
    *lefts, right = split_at(tokens, ASSIGNMENTS)
    if not lefts or not all(lefts) or not right or tokens[0] == "return":
        return [], []
    sign = tokens[len(lefts[0])]
    if sign[0] in "+-*/":
        right = [*lefts[0], sign.respelt(sign[0]), *bracketed(right, sign)]
    return lefts, right


def by_cases(assignments: list[Assignment]) -> Tokens:
    """One formula for what the branches of an if assign or return. Where none does, the name keeps its value."""
    name, tokens = assignments[0].name, []
    for assignment in assignments:
        branches = [block for block in assignment.blocks if block.is_branch]
        if len(branches) > 1 or any(block.is_loop for block in assignment.blocks):
            return [assignment.name.respelt(UNREAD_BLOCK)]
        conditions = [bracketed(block.condition, name) for block in branches if block.condition]
        block = branches[0].earlier if branches else None
        while block is not None:  # a branch that assigns nothing still keeps the later ones from running
            if not any(block in other.blocks for other in assignments):
                conditions.append([name.respelt("not"), *bracketed(block.condition, name)])
            block = block.earlier
        tokens += bracketed(assignment.tokens, name)
        if not conditions:
            return tokens
        joined = [token for condition in conditions for token in (name.respelt("and"), *condition)]
        tokens += [name.respelt("if"), *joined[1:], name.respelt("else")]
    return [*tokens, name]


def in_single_steps(
    assignments: list[Assignment], taken: set[str], outside: Container[str]
) -> tuple[list[Assignment], dict[str, str]]:
    """The assignments with one for each name, and the last name that each variable had.

    The branches of an if become one formula. A variable that already had a value, here or `outside`, takes a new name.
    """
    groups: dict[tuple[Block | int, str], list[Assignment]] = {}
    for number, assignment in enumerate(assignments):
        branch = next((block for block in assignment.blocks if block.is_branch), None)
        groups.setdefault((branch.first if branch else number, assignment.name), []).append(assignment)
    assigned_in: dict[Block | int, set[str]] = {}
    for chain, name in groups:
        assigned_in.setdefault(chain, set()).add(name)
    steps: list[Assignment] = []
    latest: dict[str, str] = {}
    read: set[str] = set()
    versions: Counter[str] = Counter()
    for (chain, name), group in groups.items():
        place = group[0].name
        is_plain = not any(block.is_branch or block.is_loop for block in group[0].blocks)
        tokens = group[0].tokens if is_plain else by_cases(group)
        uses = set(map(name_of, tokens))
        is_repeated = max(Counter(assignment.blocks for assignment in group).values()) > 1
        if is_repeated or uses & (assigned_in[chain] - {name}):
            tokens = [place.respelt(UNREAD_BLOCK)]
        is_again = name in latest or name in uses or (name in read and name in outside)
        read |= uses
        tokens = [token.respelt(latest.get(name_of(token), token)) for token in tokens]
        versions[name] += is_again
        stem = re.sub(r"\W+", "_", name).rstrip("_")
        latest[name] = unused_name(f"{stem}_{versions[name] + 1}", taken) if is_again else name
        taken.add(latest[name])
        steps.append(Assignment(place.respelt(latest[name]), tokens))
    return steps, latest
