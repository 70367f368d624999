"""Curated BioModels, against libRoadRunner's answers. The files are not part of the project."""

import json
import warnings

import numpy as np
import pytest

from compartments import Infection, from_sbml
from tests.support import ROOT

pytest.importorskip("libsbml")
FILES = sorted((ROOT.parent / "shared" / "reference" / "sbml").glob("*.xml"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_trajectory_infections_and_r0(path):
    expected = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # published equations have oddities, and R0 has its notes
        model = from_sbml(path)
        run = model.simulate(expected["times"])
        for name, values in expected["trajectory"].items():
            np.testing.assert_allclose(run[name], values, rtol=0, atol=1e-5 * np.abs(values).max(), err_msg=name)
        if expected.get("r0_holds") == "always":
            # With an Allee effect extinction is stable too, so R0 needs to be told which state is meant.
            at = {"S_a": expected["disease_free"]["S_a"]} if "allee" in path.stem else None
            assert model.r0(at).value == pytest.approx(expected["r0"], rel=1e-6)
            infections = {(str(flow.source), str(flow.target)) for flow in model.flows if isinstance(flow, Infection)}
            assert infections == set(map(tuple, expected["infections"]))
