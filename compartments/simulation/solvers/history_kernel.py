"""`history` for the compiled solver, in which each lane has a past of its own and is served in turn.

Every whole number of stays from the start is a stop, so no step reads a past that has yet to be taken. A lane that
cannot be followed is marked in `work` as not valid.
"""

import numpy as np

from compartments.simulation.native import abi
from compartments.simulation.native import history_abi as layout
from compartments.simulation.native.abi import LANES, ROW
from compartments.simulation.native.simd import Vector, inlined, jitted, load_lane, no_unroll, store, store_lane
from compartments.simulation.solvers.carried_stops import BRIEF, HIGHEST_ORDER, SMOOTH
from compartments.simulation.solvers.workspace import Workspace

_NUMBER = 8  # bytes


@inlined
def _get(address: int, position: int) -> float:
    return load_lane(address, 0, position)


@inlined
def _set(address: int, position: int, value: float) -> None:
    store_lane(address, 0, position, value)


@inlined
def _size(header: np.ndarray, entry: int) -> int:
    return header[header[abi.HISTORY] + entry]


@inlined
def _row(header: np.ndarray, stay: int, entry: int) -> int:
    return _size(header, layout.FIRST_STAY + stay * layout.STAY_ENTRIES + entry)


@inlined
def _block(work: int, header: np.ndarray, lane: int) -> int:
    return work + _size(header, layout.FIRST_ROW) * ROW + lane * _size(header, layout.BLOCK) * _NUMBER


@inlined
def _cursors(block: int, stay: int) -> int:
    return block + (layout.FIRST_CURSOR + stay * layout.CURSORS) * _NUMBER


@inlined
def _record(block: int, header: np.ndarray, number: int) -> int:
    slot = number & (_size(header, layout.CAPACITY) - 1)  # which is a power of 2
    return _cursors(block, _size(header, layout.STAYS)) + slot * _size(header, layout.RECORD) * _NUMBER


@inlined
def _polynomials(record: int, header: np.ndarray, stay: int, shift: int) -> int:
    """Where a record has a stay's coefficients. `shift` is 0, or the first row of the forward sensitivities."""
    stays = _size(header, layout.STAYS)
    pair = stay + stays if shift else stay
    return record + (layout.FIRST_ORDER + stays + pair * 2 * layout.COEFFICIENTS) * _NUMBER


@jitted
def forget(work: int, header: np.ndarray) -> None:
    """Begin new runs."""
    for lane in range(LANES):
        _set(_block(work, header, lane), layout.COUNT, 0.0)


@jitted
def recall(work: int, header: np.ndarray, state: int) -> None:
    """Write the past into a state, for the time in `work`."""
    no_unroll()
    for lane in range(LANES):
        block, time = _block(work, header, lane), load_lane(work, abi.TIME, lane)
        count = int(_get(block, layout.COUNT))
        oldest = max(count - _size(header, layout.CAPACITY), 0)
        # The piece is chosen from within the stretch, so that a jump at either end is on the right side.
        within = min(time, _get(block, layout.PLANNED_STOP) - _get(block, layout.INSTANT))
        within = max(within, load_lane(work, abi.CLOCK, lane))
        for stay in range(_size(header, layout.STAYS) if count else 0):
            length = load_lane(state, _row(header, stay, layout.LENGTH), lane)
            number = int(_get(_cursors(block, stay), layout.LAST_READ))
            while number + 1 < count and _get(_record(block, header, number + 1), layout.BEGAN) <= within - length:
                number += 1
            while number > oldest and _get(_record(block, header, number), layout.BEGAN) > within - length:
                number -= 1
            _set(_cursors(block, stay), layout.LAST_READ, number)
            record = _record(block, header, number)
            inverse_step = _get(record, layout.INVERSE_STEP)
            theta = (time - length - _get(record, layout.BEGAN)) * inverse_step
            for shift in range(0, header[abi.SIZE], header[abi.PRIMAL]):
                at = _polynomials(record, header, stay, shift)
                slope = _get(at, 1) + theta * (2 * _get(at, 2) + theta * (3 * _get(at, 3) + theta * 4 * _get(at, 4)))
                rise = _get(at, 6) + theta * (_get(at, 7) + theta * (_get(at, 8) + theta * _get(at, 9)))
                store_lane(state, shift + _row(header, stay, layout.PAST_INFLOW), lane, slope * inverse_step)
                store_lane(state, shift + _row(header, stay, layout.PAST_EXPOSURE), lane, _get(at, 5) + theta * rise)


@jitted
def remember(w: Workspace, header: np.ndarray, lanes: int, times: Vector, steps: Vector) -> None:
    """Add the step that began at `times`, in the lanes that have a bit in `lanes`."""
    no_unroll()
    store(w.interpolated, 0, times)  # which is free, and from where single lanes can be read
    store(w.interpolated, 1, steps)
    for lane in range(LANES):
        if not lanes >> lane & 1:
            continue
        block, time = _block(w.work, header, lane), load_lane(w.interpolated, 0, lane)
        count = int(_get(block, layout.COUNT))
        record, is_full = _record(block, header, count), count >= _size(header, layout.CAPACITY)
        _set(block, layout.COUNT, count + 1)
        _set(record, layout.BEGAN, time)
        _set(record, layout.INVERSE_STEP, 1 / load_lane(w.interpolated, 1, lane))
        for stay in range(_size(header, layout.STAYS)):
            length = load_lane(w.state, _row(header, stay, layout.LENGTH), lane)
            if is_full and _get(_record(block, header, count + 1), layout.BEGAN) > time - length:
                store_lane(w.work, abi.VALID, lane, 0.0)  # the record that this one replaces was still needed
            _set(record, layout.FIRST_ORDER + stay, _get(_cursors(block, stay), layout.NEXT_ORDER))
            _set(_cursors(block, stay), layout.NEXT_ORDER, SMOOTH)
            for shift in range(0, header[abi.SIZE], header[abi.PRIMAL]):
                at = _polynomials(record, header, stay, shift)
                _in_powers(w, shift + _row(header, stay, layout.ENTERED), lane, at)
                _in_powers(w, shift + _row(header, stay, layout.EXPOSURE), lane, at + layout.COEFFICIENTS * _NUMBER)


@jitted
def _in_powers(w: Workspace, row: int, lane: int, to: int) -> None:
    """Multiply out the quartic of `dense_output`."""
    quartic = w.interpolant + 5 * row * ROW
    c2, c3, c4 = load_lane(quartic, 2, lane), load_lane(quartic, 3, lane), load_lane(quartic, 4, lane)
    _set(to, 0, load_lane(quartic, 0, lane))
    _set(to, 1, load_lane(quartic, 1, lane) + c2)
    _set(to, 2, c3 - c2 + c4)
    _set(to, 3, -c3 - 2 * c4)
    _set(to, 4, c4)


@jitted
def before_crossing(w: Workspace, header: np.ndarray, lanes: int) -> None:
    """Write into `w.trial` the past and those who are due, and find the stop's order for each stay."""
    no_unroll()
    recall(w.work, header, w.trial)
    stays = _size(header, layout.STAYS)
    for lane in range(LANES):
        block, clock = _block(w.work, header, lane), load_lane(w.work, abi.CLOCK, lane)
        count = int(_get(block, layout.COUNT))
        if not (lanes >> lane & 1 and count):
            continue
        is_own = _get(block, layout.OWN_STOP) <= clock or _get(block, layout.PLANNED_STOP) > clock  # or an event
        for stay in range(stays if is_own else 0):
            _set(_cursors(block, stay), layout.NEXT_ORDER, 0.0)
        for stay in range(stays):
            length = load_lane(w.state, _row(header, stay, layout.LENGTH), lane)
            number = int(_get(_cursors(block, stay), layout.UNCARRIED))
            while number < count:
                record = _record(block, header, number)
                if _get(record, layout.FIRST_ORDER + stay) <= HIGHEST_ORDER:
                    if _get(record, layout.BEGAN) + length > clock:
                        break
                    _carry(w, header, lane, stay, record)
                number += 1
            _set(_cursors(block, stay), layout.UNCARRIED, number)


@inlined
def _carry(w: Workspace, header: np.ndarray, lane: int, stay: int, record: int) -> None:
    """Carry forward to this stop the one at which a record begins."""
    for shift in range(0, header[abi.SIZE], header[abi.PRIMAL]):
        row = shift + _row(header, stay, layout.DUE)
        store_lane(
            w.trial, row, lane, load_lane(w.trial, row, lane) + _get(_polynomials(record, header, stay, shift), 0)
        )
    order, is_due = _get(record, layout.FIRST_ORDER + stay), _get(_polynomials(record, header, stay, 0), 0) != 0
    for other in range(_size(header, layout.STAYS)):
        cursors = _cursors(_block(w.work, header, lane), other)
        felt = order if is_due or other == _row(header, stay, layout.ONWARD) else order + 1
        _set(cursors, layout.NEXT_ORDER, min(felt, _get(cursors, layout.NEXT_ORDER)))


@jitted
def after_crossing(w: Workspace, header: np.ndarray, settings: np.ndarray, lanes: int) -> None:
    """Renew each stay whose time has come, bring the next stop forward, and write the past into `w.state`."""
    no_unroll()
    start, span = settings[abi.FIRST_TIME], settings[abi.LAST_TIME] - settings[abi.FIRST_TIME]
    for lane in range(LANES):
        block, clock = _block(w.work, header, lane), load_lane(w.work, abi.CLOCK, lane)
        if lanes >> lane & 1:
            if not _get(block, layout.COUNT):
                _begin(w, header, settings, lane)
            stop = load_lane(w.work, abi.NEXT_STOP, lane)
            _set(block, layout.OWN_STOP, stop)
            for stay in range(_size(header, layout.STAYS)):
                cursors, length = _cursors(block, stay), load_lane(w.state, _row(header, stay, layout.LENGTH), lane)
                if not length > max(BRIEF, 1 / settings[abi.MAX_STEPS]) * span:
                    store_lane(w.work, abi.VALID, lane, 0.0)
                if start + (_get(cursors, layout.PASSED) + 1) * length <= clock:
                    _set(cursors, layout.PASSED, _get(cursors, layout.PASSED) + 1)
                    _renew(w, header, lane, stay, True)
                stop = min(stop, start + (_get(cursors, layout.PASSED) + 1) * length)
                if _get(cursors, layout.UNCARRIED) < _get(block, layout.COUNT):
                    record = _record(block, header, int(_get(cursors, layout.UNCARRIED)))
                    stop = min(stop, _get(record, layout.BEGAN) + length)
            _set(block, layout.PLANNED_STOP, stop)
        store_lane(w.work, abi.NEXT_STOP, lane, _get(block, layout.PLANNED_STOP))
    recall(w.work, header, w.state)


@inlined
def _renew(w: Workspace, header: np.ndarray, lane: int, stay: int, copies: bool) -> None:
    """Empty the row of recent entrants. If it `copies`, they first replace the occupants."""
    for shift in range(0, header[abi.SIZE], header[abi.PRIMAL]):
        recent = shift + _row(header, stay, layout.RECENT)
        if copies:
            store_lane(w.state, shift + _row(header, stay, layout.OCCUPANTS), lane, load_lane(w.state, recent, lane))
        store_lane(w.state, recent, lane, 0.0)


@inlined
def _begin(w: Workspace, header: np.ndarray, settings: np.ndarray, lane: int) -> None:
    """Write the first record, which is the time before the start: straight lines, with the slopes that `cross` gave."""
    block = _block(w.work, header, lane)
    record = _record(block, header, 0)
    for position in range(_size(header, layout.RECORD)):
        _set(record, position, 0.0)
    _set(block, layout.COUNT, 1.0)
    _set(block, layout.INSTANT, settings[abi.INSTANT])
    _set(record, layout.BEGAN, settings[abi.FIRST_TIME])
    _set(record, layout.INVERSE_STEP, 1.0)
    for stay in range(_size(header, layout.STAYS)):
        for cursor in range(layout.CURSORS):
            _set(_cursors(block, stay), cursor, cursor == layout.UNCARRIED)
        _renew(w, header, lane, stay, False)
        length = load_lane(w.state, _row(header, stay, layout.LENGTH), lane)
        for shift in range(0, header[abi.SIZE], header[abi.PRIMAL]):
            at = _polynomials(record, header, stay, shift)
            hazard = load_lane(w.state, shift + _row(header, stay, layout.PAST_EXPOSURE), lane)
            _set(at, 1, load_lane(w.state, shift + _row(header, stay, layout.PAST_INFLOW), lane))
            _set(at, layout.COEFFICIENTS, hazard * length)
            _set(at, layout.COEFFICIENTS + 1, hazard)
