import pandas as pd
import pytest
from clinics import clinic, read
from sklearn.base import clone

import offline_ggq as ggq


@pytest.mark.parametrize(
    ("method", "text"),
    [
        (ggq.GGQ(0.5, features="x * drug"), "GGQ(features='x * drug', gamma=0.5)"),
        (ggq.ValueIteration(0.5, columns=["x"]), "ValueIteration(columns=['x'], gamma=0.5)"),
    ],
)
def test_an_estimator_is_cloned_and_changed_as_in_scikit_learn(method, text):
    data, copy = read(clinic()), clone(method)
    assert repr(copy) == text
    assert copy.fit(data).params.equals(method.fit(data).params)
    assert copy.set_params(gamma=0).fit(data).gamma == 0
    assert method.get_params()["gamma"] == 0.5


def test_one_patient_may_be_a_dict_or_a_series():
    table = clinic()
    fit = ggq.GGQ(0.5).fit(read(table))
    expected = fit.recommend(table.loc[[3]])
    pd.testing.assert_frame_equal(fit.recommend(table.loc[3]), expected)
    pd.testing.assert_frame_equal(fit.recommend(table.loc[3].to_dict()).set_axis([3]), expected)
