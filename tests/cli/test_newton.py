"""Newton's steps under penalties, and the options that both kinds of method take."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, PoissonRegressor

from tests.cli.running import assert_matches, fit, save, standardised, strict, table, write
from tests.cli.studies import FILES, MODELS, fit_each, only, reference, study, write_sites
from tests.launch import run_ranks
from torchnids.cli.saved_runs.progress import NewtonProgress


def parameters(report):
    return np.r_[np.ravel(report["coef"]), report["intercept"]]


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        ("pressure", ["--l1", 0.8]),
        ("pressure", ["--non-negative", "--l2", 0.1]),
        ("pressure", ["--group-lasso", 1.5, "--l1", 0.1, "--unpenalised", "sex"]),
        ("pressure", ["--fused", 0.4, "--l2", 0.01, "--weights", "weight"]),
        ("pressure", ["--model", "huber", "--delta", 2, "--l2", 0.05]),
        ("died", ["--l1", 0.04, "--l2", 0.01, "--site-intercepts", "--weights", "weight"]),
        ("died", ["--model", "svm", "--l2", 0.1]),
        ("stage", ["--model", "multinomial", "--l1", 0.02, "--l2", 0.02, "--unpenalised", "age,chol"]),
        ("stage", ["--model", "multinomial"]),
    ],
    ids=lambda value: " ".join(map(str, value)) if isinstance(value, list) else value,
)
def test_newton_and_the_gradient_methods_reach_the_same_model(target, flags):
    write_sites(study())
    args = [*FILES, *only("--target", target, *flags)]
    newton, gradients = fit(*args, "--method", "newton"), fit(*args, "--gossip", 1)
    assert gradients["method"] != "newton" and newton["iterations"] <= 12
    np.testing.assert_allclose(parameters(newton), parameters(gradients), rtol=1e-5, atol=1e-9)
    assert ((parameters(newton) == 0) == (parameters(gradients) == 0)).all()
    assert newton["objective"] == pytest.approx(gradients["objective"], rel=1e-10)


@pytest.mark.parametrize("method", ["newton", "nids"])
def test_weights_and_an_unpenalised_column_against_the_closed_form(method):
    x, y = table()
    weights = np.random.default_rng(1).integers(0, 4, len(y))
    data = write("a.csv", [*"abcdefwy"], np.column_stack([x, weights, y]).tolist())
    report = fit(data, "--weights", "w", "--l2", 0.7, "--unpenalised", "b,E", "--method", method)
    x, y = x.repeat(weights, 0), y.repeat(weights)
    z = standardised(x)
    coef = np.linalg.solve(z.T @ z / len(y) + np.diag([0.7, 0, 0.7, 0.7, 0, 0.7]), z.T @ y / len(y))
    assert_matches(report, x, coef, y.mean(), tol=1e-7)


def test_more_features_than_rows_in_a_sparse_file():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 80)) * (rng.random((30, 80)) < 0.5)
    y = x[:, :3] @ [3, -2, 1] + 0.1 * rng.normal(size=30)
    dump_svmlight_file(x, y, "a.txt", zero_based=False)
    lasso = Lasso(0.02, tol=1e-13, max_iter=10**6).fit(standardised(x), y)
    assert_matches(fit("a.txt", "--l1", 0.02, "--method", "newton"), x, lasso.coef_, y.mean(), tol=1e-7)


def test_a_nearly_separable_lasso_takes_few_steps():
    x, y = load_breast_cancer(return_X_y=True)
    report = fit("--l1", 1e-4, "--method", "newton")
    coef, z = np.array(report["coef"]), standardised(x)
    errors = 1 / (1 + np.exp(-(x @ coef + report["intercept"]).clip(-700))) - y
    slopes = z.T @ errors / len(y)
    np.testing.assert_allclose(slopes[coef != 0], -1e-4 * np.sign(coef[coef != 0]), rtol=1e-7)
    assert abs(slopes).max() < 1.0000001e-4 and 0 in coef and report["iterations"] < 20


def test_penalised_poisson_with_counts_that_span_many_orders():
    x, _ = table()
    y = np.random.default_rng(0).poisson(np.exp(2 + 3 * standardised(x)[:, 0]))
    expected = PoissonRegressor(alpha=0.5, solver="newton-cholesky", tol=1e-12).fit(standardised(x), y)
    report = fit(save("a.csv", x, y), "--model", "poisson", "--l2", 0.5)
    assert_matches(report, x, expected.coef_, expected.intercept_, tol=1e-7)


def test_a_cox_lasso_meets_the_optimality_conditions_of_statsmodels_likelihood():
    frame = write_sites(study().drop(columns=["sex", "ward"]))
    coef = np.array(fit(*FILES, *only(*MODELS["cox"]), "--l1", 0.02, "--l2", 0.1)["coef"])
    spread = frame[["age", "chol"]].std(ddof=0).to_numpy()
    slopes = reference("cox", frame, "age + chol").model.score(coef) / len(frame) / spread
    np.testing.assert_allclose(slopes, 0.02 * np.sign(coef) + 0.1 * coef * spread, rtol=1e-7)


@pytest.mark.parametrize("flags", [["--method", "newton"], ["--gossip", 1]])
def test_a_site_with_no_events_leaves_its_intercept_no_optimum(flags):
    frame = study()
    write_sites(frame.assign(died=frame.died * (frame.site != "south")))
    message = fit(*FILES, *only(*MODELS["logistic"]), "--site-intercepts", "--l2", 0.1, *flags, code=1)[
        "message"
    ]
    assert "'site=south'" in message and "--site-intercepts" in message


def test_a_signal_stops_the_steps_and_resume_takes_them_again(monkeypatch):
    write_sites(study())
    args, look = [*FILES, *only(*MODELS["cox"]), "--inference"], NewtonProgress.__call__
    with monkeypatch.context() as patch:
        patch.setattr(
            NewtonProgress, "__call__", lambda *given: os.kill(os.getpid(), signal.SIGTERM) or look(*given)
        )
        stopped = fit(*args, code=143)
    assert stopped["status"] == "stopped" and not Path("runs/fit/model.json").exists()
    assert "table" not in fit("--resume", "runs/fit", "--max-iter", 1, code=1)
    assert fit("--resume", "runs/fit", "--max-iter", 50)["table"] == fit(*args)["table"]


def test_cross_validation_is_scikit_learns_on_the_same_folds(plots):
    x, y = table(rows=20)
    report = fit(save("a.csv", x, y), "--cv", 20)  # One row a fold, so that the folds are known.
    path = report["cv"]["path"]
    expected = LassoCV(alphas=[point["l1"] for point in path], cv=20, tol=1e-10, max_iter=10**5)
    expected.fit(standardised(x), y)
    np.testing.assert_allclose([2 * point["loss"] for point in path], expected.mse_path_.mean(1), rtol=1e-5)
    assert report["l1"] == expected.alpha_ and (path[0]["nonzero"], path[-1]["nonzero"]) == (0, 6)
    assert path[1]["nonzero"] > 0 and imread("runs/fit/cv.png").std() > 0
    assert_matches(report, x, expected.coef_, expected.intercept_, tol=1e-7)


def test_cross_validation_scales_the_penalties_given_and_can_prefer_a_stronger_one():
    x, y = table("binary")
    args = [save("a.csv", x, y), "--cv", 4, "--l2", 1]
    best, safe = fit(*args), fit(*args, "--cv-rule", "1se")
    assert best["l1"] == 0 < best["l2"] < safe["l2"] and 0 < best["cv"]["chosen"] < 39
    expected = LogisticRegression(C=1 / (len(y) * safe["l2"]), tol=1e-12).fit(standardised(x), y)
    assert_matches(safe, x, expected.coef_[0], expected.intercept_[0], tol=1e-6)


def test_the_path_of_an_elastic_net_ends_near_least_squares_whatever_the_targets_unit():
    x, y = table()
    paths = [
        fit(save("a.csv", x, unit * y), "--cv", 3, "--l1", 1, "--l2", 1)["cv"]["path"] for unit in (1, 1e5)
    ]
    assert paths[1][-1]["loss"] == pytest.approx(1e10 * paths[0][-1]["loss"], rel=1e-3)


def test_cross_validation_of_cox_is_the_same_across_ranks(tmp_path):
    write_sites(study())
    args = [*FILES, *only(*MODELS["cox"]), "--cv", 3, "--test-fraction", 0]
    apart, together = strict(run_ranks(fit_each, 3, tmp_path, [args])[0][0].out), fit(*args)
    assert apart["cv"]["chosen"] == together["cv"]["chosen"] > 0
    np.testing.assert_allclose(apart["coef"], together["coef"], rtol=1e-8)
