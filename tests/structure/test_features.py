import pytest

from compartments import Flow, Pulse, RandomWalk, Steps, Triggered, load, time
from compartments.errors import AnalysisError
from compartments.model import system_of
from compartments.structure.features import Feature

SIR = load("sir")
WITH_FEATURE = {
    Feature.TIME_VARYING_RATES: SIR.with_values(beta=Steps({0: 0.3, 10: 0.1})),
    Feature.PULSES: SIR.extend(flows=[Pulse("S", "R", fraction=0.5, times=[5])]),
    Feature.TRIGGERS: SIR.with_values(beta=Triggered(0.3, 0.1, on="I > 50")),
    Feature.RANDOM_WALKS: SIR.with_values(beta=RandomWalk(0.3, 0.1, 7)),
    Feature.FIXED_STAYS: SIR.extend(flows=[Flow("R", "S", after=30)]),
    Feature.FRACTIONAL_ORDER: SIR.fractional(0.9),
}


def test_a_plain_model_needs_no_support():
    assert system_of(SIR).structure.features == {}
    system_of(SIR).require_support("The analysis")


@pytest.mark.parametrize("feature", Feature)
def test_a_feature_is_refused_unless_it_is_declared(feature):
    system = system_of(WITH_FEATURE[feature])
    assert list(system.structure.features)[0] == feature
    system.require_support("The analysis", *system.structure.features)
    with pytest.raises(AnalysisError, match="^The analysis "):
        system.require_support("The analysis", *(other for other in Feature if other is not feature))
    with pytest.raises(AnalysisError, match=r"\. Simulate it\.$"):
        system.require_support("The analysis", fixes={feature: "Simulate it"})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (WITH_FEATURE[Feature.TIME_VARYING_RATES], r"but beta does\. Fix it with model\.with_values\(beta="),
        (SIR.with_values(beta=0.3 + time, gamma=0.1 + time), "but beta and gamma do"),
        (SIR.extend(flows=[Flow("R", "S", rate=time)]), "but a flow does. Write the flows without time"),
        (WITH_FEATURE[Feature.PULSES], r"no account of pulses.*Leave out Pulse\(S, R\)"),
    ],
)
def test_a_refusal_names_the_cause_and_the_fix(model, message):
    with pytest.raises(AnalysisError, match=message):
        system_of(model).require_support("The analysis")
