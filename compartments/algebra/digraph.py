"""The little graph theory that R0 needs. Importing networkx would take longer than finding R0 does."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


def adjacency(edges: Iterable[tuple[T, T]]) -> dict[T, list[T]]:
    """Each node's successors."""
    after: dict[T, list[T]] = {}
    for start, end in edges:
        after.setdefault(start, []).append(end)
    return after


def reachable(starts: Iterable[T], after: Mapping[T, Iterable[T]]) -> list[T]:
    """`starts` and all that they lead to, nearest first."""
    found = list(dict.fromkeys(starts))
    seen = set(found)
    for node in found:
        for other in after.get(node, ()):
            if other not in seen:
                seen.add(other)
                found.append(other)
    return found


def strong_components(nodes: Iterable[T], edges: Iterable[tuple[T, T]]) -> list[list[T]]:
    """The strongly connected components, each before those that it leads to (Kosaraju's algorithm)."""
    place = {node: i for i, node in enumerate(nodes)}
    inside = [(a, b) for a, b in edges if a in place and b in place]
    after, before = adjacency(inside), adjacency((b, a) for a, b in inside)
    finished: list[T] = []
    seen: set[T] = set()
    for root in reversed(place):
        stack = [] if root in seen else [(root, iter(after.get(root, ())))]
        seen.add(root)
        while stack:
            for node in stack[-1][1]:
                if node not in seen:
                    seen.add(node)
                    stack.append((node, iter(after.get(node, ()))))
                    break
            else:
                finished.append(stack.pop()[0])
    components = []
    for root in reversed(finished):
        if root in seen:
            seen.remove(root)
            members = [root]
            for node in members:
                fresh = [other for other in dict.fromkeys(before.get(node, ())) if other in seen]
                seen.difference_update(fresh)
                members += fresh
            components.append(sorted(members, key=place.__getitem__))
    return components


def weak_components(nodes: Iterable[T], edges: Iterable[tuple[T, T]]) -> list[list[T]]:
    """The weakly connected components: those found when the direction of edges is ignored."""
    return strong_components(nodes, [pair for a, b in edges for pair in ((a, b), (b, a))])


def simple_cycles(nodes: Iterable[T], edges: Iterable[tuple[T, T]]) -> Iterator[list[T]]:
    """Each cycle once, from its earliest node. No dead end is followed, so each comes soon after the last."""
    left, pairs = list(nodes), list(dict.fromkeys(edges))
    after = adjacency(pairs)
    while left:
        paths = [[left.pop(0)]]
        while paths:
            path = paths.pop()
            free = set(left) - set(path)
            returning = set(reachable(path[:1], adjacency((b, a) for a, b in pairs if a in free)))
            if path[0] in after.get(path[-1], ()):
                yield path
            paths += [[*path, node] for node in reversed(after.get(path[-1], [])) if node in free & returning]
