"""`history` for the compiled solver, in which each lane has a past of its own and is served in turn.

Every whole number of stays from the start is a stop, so no step reads a past that has yet to be taken. A lane that
cannot be followed is marked in `work` as not valid. Every argument that is an array elsewhere is an address here.
"""

from compartments.simulation.carried_stops import HIGHEST_ORDER, SMOOTH
from compartments.simulation.native import abi
from compartments.simulation.native import history_abi as layout
from compartments.simulation.native.abi import LANES, ROW
from compartments.simulation.native.simd import inlined, jitted, load_integer, load_lane, no_unroll, store_lane

_NUMBER = 8  # bytes


@inlined
def _get(address: int, position: int) -> float:
    return load_lane(address, 0, position)


@inlined
def _set(address: int, position: int, value: float) -> None:
    store_lane(address, 0, position, value)


@inlined
def _size(header: int, entry: int) -> int:
    return load_integer(header, load_integer(header, abi.HISTORY) + entry)


@inlined
def _row(header: int, stay: int, entry: int) -> int:
    return _size(header, layout.FIRST_STAY + stay * layout.STAY_ENTRIES + entry)


@inlined
def _block(work: int, header: int, lane: int) -> int:
    return (
        work
        + (_size(header, layout.FIRST_ROW) + layout.FIRST_BLOCK) * ROW
        + lane * _size(header, layout.BLOCK) * _NUMBER
    )


@inlined
def _cursors(block: int, stay: int) -> int:
    return block + (layout.FIRST_CURSOR + stay * layout.CURSORS) * _NUMBER


@inlined
def _record(block: int, header: int, number: int) -> int:
    slot = number & (_size(header, layout.CAPACITY) - 1)  # which is a power of 2
    return _cursors(block, _size(header, layout.STAYS)) + slot * _size(header, layout.RECORD) * _NUMBER


@inlined
def _polynomials(record: int, header: int, stay: int, shift: int) -> int:
    """Where a record has a stay's coefficients. `shift` is 0, or the first row of the forward sensitivities."""
    stays = _size(header, layout.STAYS)
    pair = stay + stays if shift else stay
    return record + (layout.FIRST_ORDER + stays + pair * 2 * layout.COEFFICIENTS) * _NUMBER


@inlined
def _shifts(header: int) -> range:
    """The first row of the state, and of its forward sensitivities if it has them."""
    return range(0, load_integer(header, abi.SIZE), load_integer(header, abi.PRIMAL))


@inlined
def _asked(work: int, header: int, row: int, lane: int) -> float:
    return load_lane(work, _size(header, layout.FIRST_ROW) + row, lane)


def serve(work: int, header: int, address: int) -> int:
    """Do what `history_requests.ask` asked."""
    no_unroll()
    request = _asked(work, header, layout.REQUEST, 0)
    for lane in range(LANES):
        block, is_chosen = _block(work, header, lane), _asked(work, header, layout.CHOSEN, lane) > 0
        if request == layout.FORGET:
            _forget(block, address)
        elif request == layout.REMEMBER:
            if is_chosen:
                _remember(work, header, lane, address)
        else:
            if request == layout.BEFORE_CROSSING and is_chosen and _get(block, layout.COUNT):
                _arrive(work, header, lane, address)
            if request == layout.AFTER_CROSSING:
                if is_chosen:
                    _plan(work, header, lane, address)
                store_lane(work, abi.NEXT_STOP, lane, _get(block, layout.PLANNED_STOP))
            if _get(block, layout.COUNT):
                _recall(work, header, lane, address)
    return 0


@inlined
def _forget(block: int, settings: int) -> None:
    """Begin a new run."""
    span = _get(settings, abi.LAST_TIME) - _get(settings, abi.FIRST_TIME)
    _set(block, layout.COUNT, 0.0)
    _set(block, layout.START, _get(settings, abi.FIRST_TIME))
    _set(block, layout.INSTANT, _get(settings, abi.INSTANT))
    _set(block, layout.SHORTEST, span / _get(settings, abi.MAX_STEPS))


@inlined
def _recall(work: int, header: int, lane: int, state: int) -> None:
    """Write the past into a state, for the time in `work`."""
    block, time = _block(work, header, lane), load_lane(work, abi.TIME, lane)
    count = int(_get(block, layout.COUNT))
    oldest = max(count - _size(header, layout.CAPACITY), 0)
    # The piece is chosen from within the stretch, so that a jump at either end is on the right side.
    within = min(time, _get(block, layout.PLANNED_STOP) - _get(block, layout.INSTANT))
    within = max(within, load_lane(work, abi.CLOCK, lane))
    for stay in range(_size(header, layout.STAYS)):
        cursors = _cursors(block, stay)
        length, number = _get(cursors, layout.LAG), int(_get(cursors, layout.LAST_READ))
        while number + 1 < count and _get(_record(block, header, number + 1), layout.BEGAN) <= within - length:
            number += 1
        while number > oldest and _get(_record(block, header, number), layout.BEGAN) > within - length:
            number -= 1
        _set(cursors, layout.LAST_READ, number)
        record = _record(block, header, number)
        inverse_step = _get(record, layout.INVERSE_STEP)
        theta = (time - length - _get(record, layout.BEGAN)) * inverse_step
        for shift in _shifts(header):
            at = _polynomials(record, header, stay, shift)
            slope = _get(at, 1) + theta * (2 * _get(at, 2) + theta * (3 * _get(at, 3) + theta * 4 * _get(at, 4)))
            at += layout.COEFFICIENTS * _NUMBER
            rise = theta * (_get(at, 1) + theta * (_get(at, 2) + theta * (_get(at, 3) + theta * _get(at, 4))))
            store_lane(state, shift + _row(header, stay, layout.PAST_INFLOW), lane, slope * inverse_step)
            store_lane(state, shift + _row(header, stay, layout.PAST_EXPOSURE), lane, _get(at, 0) + rise)


@jitted
def _remember(work: int, header: int, lane: int, interpolant: int) -> None:
    """Add the step that has just passed."""
    no_unroll()
    block, time = _block(work, header, lane), _asked(work, header, layout.STEP_START, lane)
    count = int(_get(block, layout.COUNT))
    record, is_full = _record(block, header, count), count >= _size(header, layout.CAPACITY)
    _set(block, layout.COUNT, count + 1)
    _set(record, layout.BEGAN, time)
    _set(record, layout.INVERSE_STEP, 1 / _asked(work, header, layout.STEP, lane))
    for stay in range(_size(header, layout.STAYS)):
        cursors = _cursors(block, stay)
        if is_full and _get(_record(block, header, count + 1), layout.BEGAN) > time - _get(cursors, layout.LAG):
            store_lane(work, abi.VALID, lane, 0.0)  # the record that this one replaces was still needed
        _set(record, layout.FIRST_ORDER + stay, _get(cursors, layout.NEXT_ORDER))
        _set(cursors, layout.NEXT_ORDER, SMOOTH)
        for shift in _shifts(header):
            at = _polynomials(record, header, stay, shift)
            _in_powers(interpolant, shift + _row(header, stay, layout.ENTERED), lane, at)
            at += layout.COEFFICIENTS * _NUMBER
            _in_powers(interpolant, shift + _row(header, stay, layout.EXPOSURE), lane, at)


@inlined
def _in_powers(interpolant: int, row: int, lane: int, to: int) -> None:
    """Multiply out the quartic of `dense_output`."""
    quartic = interpolant + layout.COEFFICIENTS * row * ROW
    c2, c3, c4 = load_lane(quartic, 2, lane), load_lane(quartic, 3, lane), load_lane(quartic, 4, lane)
    _set(to, 0, load_lane(quartic, 0, lane))
    _set(to, 1, load_lane(quartic, 1, lane) + c2)
    _set(to, 2, c3 - c2 + c4)
    _set(to, 3, -c3 - 2 * c4)
    _set(to, 4, c4)


@jitted
def _arrive(work: int, header: int, lane: int, state: int) -> None:
    """Write into the state those who are due at a stop, and find its order for each stay."""
    no_unroll()
    block, clock = _block(work, header, lane), load_lane(work, abi.CLOCK, lane)
    is_event = _get(block, layout.PLANNED_STOP) > clock
    for stay in range(_size(header, layout.STAYS)):
        cursors = _cursors(block, stay)
        if is_event or _get(block, layout.OWN_STOP) <= clock:
            _set(cursors, layout.NEXT_ORDER, 0.0)
        number = int(_get(cursors, layout.UNCARRIED))
        while number < _get(block, layout.COUNT):
            record = _record(block, header, number)
            if _get(record, layout.FIRST_ORDER + stay) <= HIGHEST_ORDER:
                if _get(record, layout.BEGAN) + _get(cursors, layout.LAG) > clock:
                    break
                _carry(block, header, lane, state, stay, record)
            number += 1
        _set(cursors, layout.UNCARRIED, number)


@inlined
def _carry(block: int, header: int, lane: int, state: int, stay: int, record: int) -> None:
    """Carry forward to this stop the one at which a record begins."""
    for shift in _shifts(header):
        row, entered = shift + _row(header, stay, layout.DUE), _get(_polynomials(record, header, stay, shift), 0)
        store_lane(state, row, lane, load_lane(state, row, lane) + entered)
    order, is_due = _get(record, layout.FIRST_ORDER + stay), _get(_polynomials(record, header, stay, 0), 0) != 0
    for other in range(_size(header, layout.STAYS)):
        cursors = _cursors(block, other)
        felt = order if is_due or other == _row(header, stay, layout.ONWARD) else order + 1
        _set(cursors, layout.NEXT_ORDER, min(felt, _get(cursors, layout.NEXT_ORDER)))


@jitted
def _plan(work: int, header: int, lane: int, state: int) -> None:
    """After a stop, renew each stay whose time has come, and find the next stop."""
    no_unroll()
    block, stop = _block(work, header, lane), load_lane(work, abi.NEXT_STOP, lane)
    if not _get(block, layout.COUNT):
        _begin(block, header, lane, state)
    _set(block, layout.OWN_STOP, stop)
    for stay in range(_size(header, layout.STAYS)):
        cursors = _cursors(block, stay)
        start, length, passed = _get(block, layout.START), _get(cursors, layout.LAG), _get(cursors, layout.PASSED)
        if not length > _get(block, layout.SHORTEST):
            store_lane(work, abi.VALID, lane, 0.0)
        if start + (passed + 1) * length <= load_lane(work, abi.CLOCK, lane):
            passed += 1
            _set(cursors, layout.PASSED, passed)
            for shift in _shifts(header):
                recent = shift + _row(header, stay, layout.RECENT)
                store_lane(state, shift + _row(header, stay, layout.OCCUPANTS), lane, load_lane(state, recent, lane))
                store_lane(state, recent, lane, 0.0)
        stop = min(stop, start + (passed + 1) * length)
        if _get(cursors, layout.UNCARRIED) < _get(block, layout.COUNT):
            stop = min(stop, _get(_record(block, header, int(_get(cursors, layout.UNCARRIED))), layout.BEGAN) + length)
    _set(block, layout.PLANNED_STOP, stop)


@inlined
def _begin(block: int, header: int, lane: int, state: int) -> None:
    """Write the first record, which is the time before the start: straight lines, with the slopes that `cross` gave."""
    record = _record(block, header, 0)
    for position in range(_size(header, layout.RECORD)):
        _set(record, position, 0.0)
    _set(block, layout.COUNT, 1.0)
    _set(record, layout.BEGAN, _get(block, layout.START))
    _set(record, layout.INVERSE_STEP, 1.0)
    for stay in range(_size(header, layout.STAYS)):
        cursors, length = _cursors(block, stay), load_lane(state, _row(header, stay, layout.LENGTH), lane)
        for position in range(layout.CURSORS):
            _set(cursors, position, 0.0)
        _set(cursors, layout.LAG, length)
        _set(cursors, layout.UNCARRIED, 1.0)
        for shift in _shifts(header):
            store_lane(state, shift + _row(header, stay, layout.RECENT), lane, 0.0)
            at = _polynomials(record, header, stay, shift)
            hazard = load_lane(state, shift + _row(header, stay, layout.PAST_EXPOSURE), lane)
            _set(at, 1, load_lane(state, shift + _row(header, stay, layout.PAST_INFLOW), lane))
            _set(at, layout.COEFFICIENTS, hazard * length)
            _set(at, layout.COEFFICIENTS + 1, hazard)
