"""The estimators against scikit-learn's checks, and against statsmodels on the pooled rows."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from tests.cli.studies import TERMS, assert_table, reference, study
from tests.estimators import released
from tests.launch import run_ranks
from torchnids.estimators import (
    FederatedCoxRegression,
    FederatedLinearRegression,
    FederatedLogisticRegression,
    FederatedPoissonRegression,
)

COLUMNS = ["age", "chol", "sex", "ward", "site"]
ESTIMATORS = {
    "linear": (FederatedLinearRegression, "pressure"),
    "logistic": (FederatedLogisticRegression, "died"),
    "poisson": (FederatedPoissonRegression, "visits"),
    "cox": (FederatedCoxRegression, ["days", "died"]),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", ESTIMATORS)
def test_scikit_learns_checks(model):
    estimator = ESTIMATORS[model][0]()
    results = check_estimator(estimator, on_fail=None)
    assert (
        len(results) > 40
        and [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    )
    check_dataframe_column_names_consistency(model, estimator)


def fitted(model, frame, process_group=None, **parameters):
    kind, target = ESTIMATORS[model]
    exposure = frame.years if model == "poisson" else None
    estimator = kind(sites="site", **parameters)
    return estimator.fit(frame[COLUMNS], frame[target], exposure=exposure, process_group=process_group)


@pytest.mark.parametrize("model", ESTIMATORS)
def test_a_frame_gives_the_pooled_table(model):
    frame = study()
    estimator, expected = fitted(model, frame, inference=True), reference(model, frame)
    assert_table(estimator.table_, expected)
    assert list(estimator.terms_) == ["age", "chol", "sex=M", "ward=b", "ward=c"]
    np.testing.assert_allclose(estimator.coef_.ravel(), estimator.summary().estimate[estimator.terms_])
    assert estimator.sites_ == ["east", "north", "south"] and estimator.rounds_ <= 60


def fit_own_rows(rank, frame):
    import torch.distributed as dist

    own = frame[frame.site == ["north", "south", "east"][rank]]
    return [fitted(model, own, dist.group.WORLD, inference=True).table_ for model in ESTIMATORS]


def test_each_process_can_keep_its_own_rows():
    frame = study()
    first, *others = run_ranks(fit_own_rows, 3, frame)
    assert others == [first] * 2
    for model, table in zip(ESTIMATORS, first, strict=True):
        assert_table(table, reference(model, frame))


def test_predictions_use_the_sites_intercepts_and_the_exposure():
    frame = study()
    x = frame[[*COLUMNS, "years"]].rename(columns={"site": "sites"})
    estimator = FederatedPoissonRegression(exposure="years", site_intercepts=True).fit(x, frame.visits)
    expected = reference("poisson", frame, f"{TERMS} + site").fittedvalues
    np.testing.assert_allclose(estimator.predict(x[::7]), expected[::7], rtol=1e-8)
    with pytest.raises(ValueError, match="no column 'sites'"):
        estimator.predict(x.drop(columns="sites"))
    with pytest.raises(ValueError, match="'ward' has 'z'"):
        estimator.predict(x.assign(ward="z"))


def test_a_frame_to_predict_for_needs_no_sites_and_codes_can_be_categories():
    frame = study()
    x = frame[COLUMNS].assign(ward=frame.ward.map({"a": 10, "b": 2, "c": 3}))
    estimator = FederatedLogisticRegression(sites="site", categorical=["ward"], reference={"ward": 10})
    chances = estimator.fit(x, frame.died.map({0: "no", 1: "yes"})).predict_proba(x.drop(columns="site"))
    expected = reference("logistic", frame)
    np.testing.assert_allclose(chances[:, 1], expected.fittedvalues, rtol=1e-8)
    assert estimator.intercept_ == pytest.approx([expected.params["Intercept"]])


def test_a_penalty_is_chosen_by_cv_or_by_scikit_learn(tmp_path):
    frame = study()
    estimator = fitted("cox", frame, cv=3)
    assert estimator.l1_ == min(estimator.cv_results_, key=lambda point: point["loss"])["l1"]
    estimator.plot(tmp_path / "path.png")
    assert imread(tmp_path / "path.png").std() > 0
    grid = GridSearchCV(FederatedCoxRegression(sites="site"), {"l1": [10, 0.01]}, cv=3)
    assert grid.fit(frame[COLUMNS], frame[["days", "died"]]).best_params_ == {"l1": 0.01}
    assert grid.cv_results_["mean_test_score"][0] == 0.5


def test_what_has_no_estimate_is_named():
    frame = study()
    frame.loc[frame.ward == "c", "died"] = 0
    with pytest.warns(ConvergenceWarning, match="ward=c"):
        fitted("logistic", frame)
    with pytest.raises(ValueError, match="no optimum.*ward=c"):
        fitted("logistic", frame, inference=True)
    with pytest.raises(ValueError, match="'age', 'chol' are collinear"):
        fitted("linear", frame.assign(chol=frame.age / 3), inference=True)
    with pytest.raises(ValueError, match="'sex' is missing"):
        fitted("linear", frame.assign(sex=frame.sex.where(frame.age < 70)))


def test_pickles_of_a_release_load_whole_and_a_new_fit_gives_their_numbers(tmp_path):
    stored = pickle.loads((Path(__file__).parent / "samples/fitted-7a979d8.pickle").read_bytes())
    for (old, answers), new in zip(stored, released.fitted(), strict=True):
        old.plot(tmp_path / "plot.png")
        for found in (released.answers(old), released.answers(new)):
            np.testing.assert_allclose(found["predictions"], answers["predictions"], rtol=1e-9)
            np.testing.assert_allclose(found["coef"], answers["coef"], rtol=1e-9)
            pd.testing.assert_frame_equal(
                pd.DataFrame(found["table"]), pd.DataFrame(answers["table"]), rtol=1e-8, atol=0
            )
