from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from compartments import CompartmentsError, Cumulative, Death, OptimalControl, Parameter, load
from tests.support import reference, reference_plan


def test_the_malaria_table():
    spec = reference("malaria_three_controls")
    strategies = reference_plan(spec["name"]).strategies(spec["spending"], Cumulative("cases"))
    assert list(strategies) == [" + ".join(row["controls"]) for row in spec["strategies"]]
    assert strategies.baseline["cases"] == pytest.approx(spec["cases_without_control"])
    for expected, (_, row) in zip(spec["strategies"], strategies.table.iterrows(), strict=True):
        assert row["status"] == expected["status"]
        assert strategies[expected["controls"][::-1]].cost == row["cost"] == pytest.approx(expected["cost"], rel=2e-5)
        for key in ("spending", "cases", "averted", "acer", "icer"):
            assert row[key] == pytest.approx(expected[key] or np.nan, rel=1e-3, nan_ok=True)
    with pytest.raises(CompartmentsError, match="no strategy called"):
        strategies["u_4"]


def test_a_useless_control_is_dominated_and_one_that_cannot_keep_a_budget_is_left_out():
    model = load("sir").extend(flows=[Death("R", rate=Parameter("w", 0) / 1e12)])
    controls, cost = {"gamma": (0.1, 0.3), "w": (0, 1)}, "I + 5000*(gamma - 0.1)**2 + w**2"
    plan = OptimalControl(model, controls, cost=cost, horizon=40, budgets={Cumulative("cases"): 500})
    with ThreadPoolExecutor(2) as executor:
        strategies = plan.strategies("gamma - 0.1 + w", executor=executor)
    assert strategies.table["status"].to_dict() == {"gamma": "efficient", "gamma + w": "dominated"}
    assert any(note.startswith("w is left out") for note in strategies.notes)
