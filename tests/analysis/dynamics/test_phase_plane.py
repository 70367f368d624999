import numpy as np
import pytest

from compartments import load
from compartments.errors import ModelError
from tests.analysis.examples import build, deaths, sir_with_births
from tests.support import reference_model


def test_nullclines_equilibria_and_trajectory():
    plane = sir_with_births().phase_plane("S", "I")
    S, I = np.concatenate(plane.nullclines["S"]).T
    assert pytest.approx(0.01 * (1000 - S) * 1000 / (0.3 * S), abs=0.05) == I
    upright, axis = plane.nullclines["I"]
    assert upright[:, 0] == pytest.approx(1000 * 0.11 / 0.3)
    assert not axis[:, 1].any()
    assert [state.stable for state in plane.equilibria] == [False, True]
    assert plane._path[-1] == pytest.approx([plane.equilibria[1].values[name] for name in "SI"], rel=1e-3)
    labels = [label.get_text() for label in plane.plot().get_legend().get_texts()]
    assert {"$dS/dt = 0$", "$dI/dt = 0$", "Stable equilibrium", "Unstable equilibrium"} <= set(labels)


def test_closed_totals_set_the_other_compartments():
    model = reference_model("ross_macdonald")
    a, b, r = (model[name].value for name in "abr")
    hosts, vectors = np.concatenate(model.phase_plane("I_h", "I_v").nullclines["I_h"]).T
    assert a * b * (1000 - hosts) * vectors / 1000 == pytest.approx(r * hosts, abs=1e-6)


def test_a_population_that_starts_at_its_steady_size_counts_as_closed():
    flows = ">S: L; S>I!: b*S*I/N; I>R: g*I; " + deaths("S I R")
    model = build({"N": "S=99 I*=1 R"}, flows, L=1, b=0.3, g=0.1, mu=0.01)
    assert model.phase_plane("S", "I").nullclines
    assert not model.with_values(S=50).phase_plane("S", "I").nullclines


def test_more_dimensions_give_a_projection():
    plane = load("seir").phase_plane("S", "I")
    assert plane.nullclines == {}
    assert "projected" in str(plane)
    assert "Projection" in plane.plot().get_title()


def test_one_compartment_twice_is_refused():
    with pytest.raises(ModelError, match="two different compartments"):
        sir_with_births().phase_plane("S", "S")
