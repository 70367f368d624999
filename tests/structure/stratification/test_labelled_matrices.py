"""A contact matrix gives one R0 however its table is ordered and labelled."""

import numpy as np
import pandas as pd
import pytest

from compartments import CompartmentsWarning, load

LEVELS = ["infant", "child", "adult"]
CONTACTS = np.array([[2, 2, 7], [1, 8, 7], [1, 2, 7.0]])
SORTED = pd.DataFrame(CONTACTS, LEVELS, LEVELS).sort_index().sort_index(axis=1)
GAMMA = np.array([0.1, 0.2, 0.3])
R0 = max(abs(np.linalg.eigvals(0.03 * CONTACTS / GAMMA[:, None])))


def r0(mixing, levels=LEVELS):
    model = load("sir").with_values(beta=0.03)
    return model.stratify("age", levels, shares=[0.1, 0.2, 0.7], mixing=mixing, values={"gamma": GAMMA}).r0().value


@pytest.mark.parametrize(
    "mixing",
    [
        SORTED,
        SORTED.rename(index=str.title, columns=str.upper),
        SORTED.reset_index(drop=True),
        SORTED.set_axis(["X1", "X2", "X3"], axis=1),
    ],
)
def test_labels_decide_the_order(mixing):
    assert r0(mixing) == pytest.approx(R0)


def test_the_headings_that_r_writes():
    mixing = SORTED.reset_index(drop=True).set_axis(["X15.", "X5.14", "X0.4"], axis=1)
    assert r0(mixing, ["0-4", "5-14", "15+"]) == pytest.approx(R0)


def test_sorted_labels_that_name_no_level_are_remarked_on():
    with pytest.warns(CompartmentsWarning, match="name no levels"):
        r0(SORTED.rename(index="{}s".format, columns="{}s".format))
