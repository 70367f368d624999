"""Models pickled by release 0.1.0 still open whole.

The file was written by that release, and cannot be made again by a later one. The expected numbers are the ones that
the release gave.
"""

import pickle
from pathlib import Path

import pytest

from compartments import Cumulative, Flow, load

# R0, and I on day 60
RELEASED = {
    "sir": (3, 99.82012183446827),
    "changed": (5, 11.933742190119366),  # with_values, and initial values that are formulas
    "staged": (3, 17.041947409947),
    "stratified": (2.7577747210701755, 95.59838029008857),
    "vector": (3.3541019662496847, 9.70943822919387),  # Bites, Birth and Death
    "seasonal": (3, 120.87066158883844),
    "scheduled": (3, 8.082223696181488),  # Steps, Interpolated and a Pulse
}


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("models_0.1.0.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
@pytest.mark.parametrize("name", RELEASED)
def test_r0_and_a_run_are_as_released(stored, name):
    r0, infectious = RELEASED[name]
    model = stored["models"][name]
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert copy.r0().value == pytest.approx(r0, rel=1e-9)
        assert copy.simulate(60)["I"].iloc[-1] == pytest.approx(infectious, rel=1e-7)


def test_old_objects_equal_new_ones(stored):
    old, new = stored["models"]["sir"], load("sir")
    assert (old.parameters, old.compartments, old.flows) == (new.parameters, new.compartments, new.flows)
    assert stored["parameter"] == new["beta"]
    assert stored["parameter"].value == 0.5


def test_an_old_model_can_be_changed(stored):
    model = stored["models"]["stratified"].with_values(gamma=0.1).extend(flows=[Flow("I", "R", rate=0.05)])
    assert model.r0().value == pytest.approx(0.3 / 0.15)
    run = model.simulate(60)
    assert run[Cumulative("cases")].iloc[-1] == pytest.approx(999 - run["S"].iloc[-1])
