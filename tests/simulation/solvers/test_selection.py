from types import SimpleNamespace

import pytest

from compartments import CompartmentsError, Pulse, Steps, load
from compartments.simulation.solvers.selection import supporting
from compartments.structure.features import Feature

PULSED = SimpleNamespace(features=frozenset({Feature.PULSES}))
FORCED = SimpleNamespace(features=frozenset({Feature.TIME_VARYING_RATES}))


def test_a_solver_gets_only_the_features_that_it_declares():
    plain = load("sir")
    pulsed = plain.extend(flows=[Pulse("S", "R", fraction=0.5, times=[3])])
    assert supporting(plain._system, [FORCED, PULSED]) == [FORCED, PULSED]
    assert supporting(pulsed._system, [FORCED, PULSED]) == [PULSED]
    with pytest.raises(CompartmentsError, match="takes no account of pulses"):
        supporting(pulsed._system, [FORCED])
    with pytest.raises(CompartmentsError, match="No solver takes rates that change with time and pulses together"):
        supporting(pulsed.with_values(beta=Steps({5: 0.1}))._system, [FORCED, PULSED])
