"""Which compartments can be occupied together at a steady state.

Each answer is a face of the non-negative orthant that no trajectory leaves: one strain without the other, or a
cycle in a reservoir after the people have died out. Only the pattern of the flows decides it.
"""

import numpy as np

from compartments.algebra.digraph import strong_components
from compartments.algebra.generic_values import uniform
from compartments.equations.right_hand_side import RightHandSide

_WORK = 3e6  # arithmetic operations, for listing faces
_MOST_FACES = 256


def _interior_points(field: RightHandSide, faces: np.ndarray) -> np.ndarray:
    """An arbitrary state on each face. A face is a column that marks the occupied compartments."""
    level = uniform(0.1, 0.9, field.size) * field.scales(field.initial)
    return faces * level[:, None]


def _gaining_and_losing(field: RightHandSide, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gains, losses = field.gains_and_losses(_interior_points(field, faces))
    return (gains != 0) & field.active[:, None], (losses != 0) & field.active[:, None]


def _closure(field: RightHandSide, faces: np.ndarray) -> np.ndarray:
    """Each face, widened until nothing flows into a compartment outside it."""
    while not np.array_equal(faces, wider := faces | _gaining_and_losing(field, faces)[0]):
        faces = wider
    return faces


def _sustained(field: RightHandSide, face: np.ndarray) -> np.ndarray:
    """A face, less the compartments that must empty because they have an outflow and no inflow."""
    while True:
        gains, losses = (side[:, 0] for side in _gaining_and_losing(field, face[:, None]))
        if not (starved := face & losses & ~gains).any():
            return face
        face = face & ~starved


def irreversible(field: RightHandSide, face: np.ndarray) -> np.ndarray:
    """For each term, whether it flows on this face and nothing leads back. At a steady state it must be zero."""
    terms = field.terms
    fluxes = field.fluxes(_interior_points(field, face[:, None]))[:, 0]
    node = np.append(np.where(field.active, np.arange(field.size), field.size), field.size)
    source, target = node[terms.source], node[terms.target]
    source, target = np.where(fluxes < 0, target, source), np.where(fluxes < 0, source, target)
    flowing = fluxes != 0
    component = np.zeros(field.size + 1, int)
    for members in strong_components(range(field.size + 1), zip(source[flowing], target[flowing], strict=True)):
        component[members] = members[0]
    return flowing & (component[source] != component[target])


def persistent(field: RightHandSide) -> np.ndarray:
    """The compartments that some steady state might occupy. The others surely empty."""
    alone = field.fluxes(_interior_points(field, np.eye(field.size, dtype=bool))) != 0
    own = alone & (field.terms.source[:, None] == np.arange(field.size))
    face = field.active.copy()
    while (drained := face & own[irreversible(field, face)].any(axis=0)).any():
        face &= ~drained
    return face


def endemic_faces(field: RightHandSide, laws: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """The faces that might hold an endemic state, the largest first, and whether the list is complete."""
    possible = persistent(field)
    if not (possible & field.infected).any():
        return [], True
    totals = laws @ field.initial
    sums = (laws >= 0).all(axis=1)
    possible &= ~(laws[sums & (totals == 0)] > 0).any(axis=0)
    needed = laws[sums & (totals > 0)] > 0
    singly = _closure(field, np.eye(field.size, dtype=bool))
    base = _closure(field, np.zeros((field.size, 1), bool))[:, 0]
    for members in needed:
        base |= singly[:, members].all(axis=1)
    # What infection alone fills, such as the immune, starts no face of its own.
    follows = _closure(field, (base | (possible & field.infected))[:, None])[:, 0]
    starts = possible & (field.infected | ~follows | _sustained(field, possible & ~field.infected))
    seeds = np.unique(singly[:, starts], axis=1)

    queue = [_closure(field, base[:, None])[:, 0]]
    seen = {queue[0].tobytes()}
    most = int(np.clip(_WORK / field.terms.operations / 20, 2, _MOST_FACES))
    for face in queue:
        if len(queue) > most:
            break
        for wider in _closure(field, face[:, None] | seeds).T:
            if wider.tobytes() not in seen and not (wider & ~possible).any():
                seen.add(wider.tobytes())
                queue.append(wider)
    complete = len(queue) <= most
    if (largest := _sustained(field, possible)).tobytes() not in seen:
        queue.append(largest)

    faces = np.array(queue).T
    gains, losses = _gaining_and_losing(field, faces)
    fit = (gains == losses).all(axis=0) & ~(gains & ~faces).any(axis=0) & faces[field.infected].any(axis=0)
    fit &= (needed.astype(int) @ faces > 0).all(axis=0)
    # A state in which a population has died out is left out if the equations then divide by zero.
    undefined = field.divides_by_zero(_interior_points(field, possible[:, None]))
    fit &= ~(field.divides_by_zero(_interior_points(field, faces)) & ~undefined).any(axis=0)
    return sorted(faces.T[fit], key=lambda face: -face.sum())[:most], complete
