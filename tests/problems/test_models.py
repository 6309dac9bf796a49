"""Each convex recipe, solved across agents, against scikit-learn or CVXPY on the pooled rows."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn import datasets, linear_model
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC

from recipes.convex import huber, lasso, logistic, multinomial, poisson, svm
from tests.problems.cases import error

pytestmark = pytest.mark.filterwarnings("error:.*(did not converge|diverged):RuntimeWarning")
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def assert_agrees(x, coefficients, intercept):
    x = x.numpy()
    assert error(x[..., :-1].ravel(), np.ravel(coefficients)) < 1e-4
    assert error(x.ravel(), np.c_[np.atleast_2d(coefficients), intercept].ravel()) < 1e-4


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("ridge", linear_model.Ridge(442)),
        ("lasso", linear_model.Lasso(1, **TIGHT)),
        ("elastic net", linear_model.ElasticNet(2, l1_ratio=0.5, **TIGHT)),
        ("non-negative lasso", linear_model.Lasso(1, positive=True, **TIGHT)),
    ],
)
def test_lassos_match_scikit_learn(name, model):
    a, y = datasets.load_diabetes(return_X_y=True)
    model.fit(scale(a), y)
    assert_agrees(lasso.fit(name), model.coef_, model.intercept_)


@pytest.mark.parametrize("name", ["group lasso", "fused lasso", "huber"])
def test_models_match_cvxpy(name):
    a, y = datasets.load_diabetes(return_X_y=True)
    w, b = cp.Variable(10), cp.Variable()
    residual = scale(a) @ w + b - y
    squares = cp.sum_squares(residual) / (2 * len(y))
    objective = {
        "group lasso": squares + 8 * (cp.norm(w[:2]) + cp.norm(w[2:4]) + cp.norm(w[4:])),
        "fused lasso": squares + cp.norm1(w) + 2 * cp.tv(w),
        "huber": cp.sum(cp.huber(residual, 50)) / len(y),
    }[name]
    cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-10)
    assert_agrees(huber.fit(a, y) if name == "huber" else lasso.fit(name), w.value, b.value)


def test_logistic_matches_cvxpy():
    a, y = datasets.load_breast_cancer(return_X_y=True)
    w, b = cp.Variable(30), cp.Variable()
    loss = cp.sum(cp.logistic(cp.multiply(1 - 2 * y, scale(a) @ w + b))) / len(y)
    objective = loss + 0.01 * cp.norm1(w) + 0.005 * cp.sum_squares(w)
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert_agrees(logistic.fit(), w.value, b.value)


def test_multinomial_matches_scikit_learn():
    a, y = datasets.load_wine(return_X_y=True)
    model = linear_model.LogisticRegression(C=1 / (0.05 * len(y)), **TIGHT).fit(scale(a), y)
    assert_agrees(multinomial.fit(), model.coef_, model.intercept_)


def test_sparse_svm_matches_scikit_learn():
    a, y = datasets.load_digits(return_X_y=True)
    # LinearSVC penalises its intercept, by 1/intercept_scaling².
    model = LinearSVC(C=1 / (0.05 * len(y)), dual=False, intercept_scaling=300, **TIGHT)
    model.fit((a - a.mean(0)) / 16, y == 8)
    assert_agrees(svm.fit(), model.coef_, model.intercept_)


def test_a_torch_function_matches_scikit_learn():
    a, y = poisson.simulate()
    model = linear_model.PoissonRegressor(alpha=0, fit_intercept=False, **TIGHT).fit(
        a.flatten(0, 1), y.flatten()
    )
    assert error(poisson.fit(), model.coef_) < 1e-4
