"""The adapter keeps to scikit-learn's contract, whatever a model is wrapped in."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier
from sklearn import ensemble
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import offline_ggq as ggq

RNG, COUNT = np.random.default_rng(0), 2000
TABLE = pd.DataFrame({"x": RNG.normal(size=COUNT), "drug": RNG.integers(2, size=COUNT)})
# The drug helps only a group that was drawn nine times too seldom, so the mean effect is 1.8.
TABLE["w"] = 1 + 8 * RNG.integers(2, size=COUNT)
TABLE["y"] = 2 * (TABLE.w > 1) * TABLE.drug + RNG.normal(0, 0.5, COUNT)
PIPELINE = make_pipeline(StandardScaler(), Ridge())


def read(table=TABLE, **changes):
    roles = {"action": "drug", "state": ["x"], "reward": "y", "weight": "w", "complete": True}
    return ggq.read_visits(table, **roles | changes)


def effect(regressor):
    q = ggq.FittedQIteration(0, regressor=regressor).fit(read()).q_values(TABLE).mean()
    return q[1] - q[0]


@pytest.mark.filterwarnings("ignore:The scoring.*does not support sample_weight")
@pytest.mark.parametrize(
    "regressor",
    [
        GridSearchCV(Ridge(), {"alpha": [0.1, 1]}),
        GridSearchCV(PIPELINE, {"ridge__alpha": [0.1, 1]}),
        ensemble.VotingRegressor([("ridge", Ridge()), ("none", "drop")]),
        ensemble.StackingRegressor([("ridge", Ridge())]),
        make_pipeline(StandardScaler(), ensemble.StackingRegressor([("ridge", Ridge())])),
        GridSearchCV(ensemble.StackingRegressor([("r", Ridge())]), {"r__alpha": [1]}, cv=2),
        TransformedTargetRegressor(PIPELINE),
    ],
    ids=lambda x: type(x).__name__,
)
def test_weights_reach_a_wrapped_regressor(regressor):
    assert effect(regressor) == pytest.approx(1.8, abs=0.1)


@pytest.mark.parametrize(
    "regressor", [KNeighborsRegressor(200), ensemble.VotingRegressor([("pipeline", PIPELINE)])]
)
def test_rows_are_repeated_for_a_model_that_takes_no_weights(regressor):
    with pytest.warns(ggq.FitWarning, match="rows were repeated"):
        assert effect(regressor) == pytest.approx(1.8, abs=0.1)


def test_metadata_routing_is_followed():
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        pipeline = make_pipeline(scaler, Ridge().set_fit_request(sample_weight=True))
        assert effect(pipeline) == pytest.approx(effect(Ridge()), abs=1e-3)


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
@pytest.mark.parametrize(
    "classifier",
    [
        ensemble.StackingClassifier([("logit", LogisticRegression())]),
        CalibratedClassifierCV(LogisticRegression()),
        LGBMClassifier(n_estimators=5, n_jobs=1, verbose=-1),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_propensity_takes_any_label_and_a_stray_action(classifier):
    table = TABLE.assign(band=pd.cut(TABLE.x, [-9, 0, 9]).astype(str))
    table.loc[:2, "drug"] = 2
    data = read(table, state=["band"])
    value = ggq.off_policy_value(data, 1, 0, propensity=classifier, folds=2).policy
    assert value.estimate == pytest.approx(1.8, abs=3 * value.se)


def test_a_wrapper_that_passes_no_weights_on_gets_repeated_rows():
    value = ggq.off_policy_value(read(), 1, 0, propensity=OneVsRestClassifier(LogisticRegression()))
    assert "rows were repeated" in " ".join(value.notes)
