"""Every model of `fit` against scikit-learn or CVXPY on the pooled rows."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_breast_cancer, load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, LogisticRegression

from tests.cli.running import assert_matches, call, fit, ridge, save, standardised, strict, table, write
from tests.launch import torchrun
from torchnids.study.fitting.separation import SeparationCheck


def lasso_case():
    x, y = load_diabetes(return_X_y=True, scaled=False)
    reference = Lasso(alpha=1.0, tol=1e-13, max_iter=10**5).fit(standardised(x), y)
    return x, y, ["--model", "least-squares", "--l1", 1.0], reference.coef_, reference.intercept_


def elastic_net_logistic_case():
    x, y = load_breast_cancer(return_X_y=True)
    reference = logistic(x, y, 0.01, 0.03)
    return (
        x,
        y,
        ["--model", "logistic", "--l1", 0.01, "--l2", 0.03],
        reference.coef_[0],
        reference.intercept_[0],
    )


def logistic(x, y, l1, l2):
    options = {"C": 1 / (len(y) * (l1 + l2)), "l1_ratio": l1 / (l1 + l2), "random_state": 0}
    return LogisticRegression(solver="saga", tol=1e-10, max_iter=10**5, **options).fit(standardised(x), y)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("case", [lasso_case, elastic_net_logistic_case])
def test_sorted_shards_give_the_pooled_model(case, ranks, tmp_path):
    x, y, flags, coef, intercept = case()
    args = [save("a.csv", x, y), *flags, "--agents", 7, "--partition", "sorted", "--test-fraction", 0]
    if ranks == 1:
        report = fit(*args)
    else:
        report = strict(torchrun(ranks, "-m", "torchnids", "fit", *args, "--json", cwd=tmp_path).stdout)
        assert len(list(tmp_path.rglob("model.json"))) == 1
    assert_matches(report, x, coef, intercept)
    assert (np.array(report["coef"]) == 0).tolist() == (coef == 0).tolist() and 0 in coef


@pytest.mark.parametrize(
    ("flags", "reference"),
    [
        ([], LinearRegression()),
        (["--l2", 0.3], ElasticNet(0.3, l1_ratio=1e-12, tol=1e-12)),
        (["--l1", 0.1, "--l2", 0.3], ElasticNet(0.4, l1_ratio=0.25, tol=1e-12)),
        (["--non-negative"], LinearRegression(positive=True)),
        (["--l1", 0.1, "--non-negative"], Lasso(0.1, positive=True, tol=1e-12)),
    ],
)
def test_least_squares_on_unequal_shards(flags, reference):
    x, y = table()
    report = fit(save("a.csv", x, y), "--partition", "dirichlet", "--alpha", 0.1, *flags)
    assert max(report["agent_rows"].values()) > 3 * min(report["agent_rows"].values())
    reference.fit(standardised(x), y)
    assert_matches(report, x, reference.coef_, reference.intercept_)


@pytest.mark.parametrize(("l1", "l2"), [(0, 0.05), (0.02, 0.05)])
def test_multinomial(l1, l2):
    x, y = table("three")
    report = fit(save("a.csv", x, y), "--model", "logistic", "--l1", l1, "--l2", l2, "--partition", "sorted")
    reference = logistic(x, y, l1, l2)
    assert (report["model"], report["classes"]) == ("multinomial", ["0", "1", "2"])
    assert_matches(report, x, reference.coef_, reference.intercept_ - reference.intercept_.mean())


def test_unpenalised_logistic_regression_on_rows_that_overlap():
    x, y = table("binary")
    reference = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(standardised(x), y)
    assert_matches(fit(save("a.csv", x, y)), x, reference.coef_[0], reference.intercept_[0])


def squares(scores, y):
    return cp.sum_squares(scores - y) / 2


def softmax(scores, y):
    return cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y.astype(int)], scores))


GROUPS = ["--group", "x0,X1", "--group", "x2, x3, x5"]
CONVEX = {
    "group": (
        "real",
        ["--group-lasso", 0.2, "--l1", 0.02, *GROUPS],
        squares,
        lambda w: (
            0.2 * (2**0.5 * cp.norm(w[:2]) + 3**0.5 * cp.norm(w[[2, 3, 5]]) + cp.abs(w[4]))
            + 0.02 * cp.norm1(w)
        ),
    ),
    "fused": ("real", ["--fused", 0.1, "--l1", 0.05], squares, lambda w: 0.1 * cp.tv(w) + 0.05 * cp.norm1(w)),
    "huber": (
        "real",
        ["--model", "huber", "--delta", 0.8, "--l1", 0.03],
        lambda scores, y: cp.sum(cp.huber(scores - y, 0.8)) / 2,
        lambda w: 0.03 * cp.norm1(w),
    ),
    "svm": (
        "binary",
        ["--model", "svm", "--l2", 0.1],
        lambda scores, y: cp.sum_squares(cp.pos(1 - cp.multiply(2 * y - 1, scores))),
        lambda w: 0.05 * cp.sum_squares(w),
    ),
    "multinomial group": (
        "three",
        ["--model", "multinomial", "--group-lasso", 0.02],
        softmax,
        lambda w: 0.02 * 3**0.5 * cp.sum(cp.norm(w, axis=1)),
    ),
    "multinomial fused": (
        "three",
        ["--model", "multinomial", "--fused", 0.02, "--l2", 0.1],
        softmax,
        lambda w: 0.02 * cp.sum(cp.abs(cp.diff(w, axis=0))) + 0.05 * cp.sum_squares(w),
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize("name", CONVEX)
def test_against_cvxpy(name):
    kind, flags, loss, penalty = CONVEX[name]
    x, y = table(kind)
    w = cp.Variable((7, 3) if kind == "three" else 7)
    scores = np.column_stack([standardised(x), np.ones(len(y))]) @ w
    centred = [cp.sum(w[6]) == 0] if kind == "three" else []
    problem = cp.Problem(cp.Minimize(loss(scores, y) / len(y) + penalty(w[:6])), centred)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    report = fit(save("a.csv", x, y), "--partition", "sorted", *flags)
    assert_matches(report, x, w.value[:6].T, w.value[6])
    assert report["objective"] == pytest.approx(problem.value, rel=1e-8)


def test_sparse_rows_give_the_dense_answer():
    rng = np.random.default_rng(0)
    x = sparse.random(120, 15, 0.2, random_state=rng).toarray()
    x[:, 0] = 1e7 + rng.normal(size=120)
    y = x[:, 1] - x[:, 2] + 0.2 * x[:, 0] + 0.1 * rng.normal(size=120)
    dump_svmlight_file(x, y, "a.txt", zero_based=False)
    reference = Lasso(0.01, tol=1e-12).fit(standardised(x), y - y.mean())
    assert_matches(fit("a.txt", "--l1", 0.01), x, reference.coef_, y.mean())


def test_offsets_constants_and_filled_cells():
    x, y = table()
    x[:, 0] += 1.7e9
    rows = np.column_stack([x, np.full(101, 0.1), y + 1e9]).tolist()
    rows[5][1], x[5, 1] = "", np.delete(x[:, 1], 5).mean()
    report = fit(write("a.csv", list("abcdefgy"), rows), "--l2", 0.1, "--missing", "mean")
    assert report["coef"].pop() == 0 and "constant over the training rows" in report["notes"][-1]
    assert_matches(report, x, ridge(x - x.mean(0), y, 0.1)[0], y.mean() + 1e9)


@pytest.mark.parametrize("model", ["logistic", "svm"])
def test_separable_rows_have_no_optimum(model, tmp_path):
    x, _ = table()
    done = call("fit", save("a.csv", x, x[:, 0] + x[:, 4] > 50), "--model", model, "--json")
    assert done.code == 1 and "no optimum" in done.err and "--l2" in done.err
    assert strict(done.out)["converged"] is False and not list(tmp_path.rglob("model.json"))


@pytest.mark.parametrize("odd", [(1, 0), (3, 5)], ids=["indicator", "shifted"])
def test_a_few_rows_that_can_be_set_apart_leave_no_optimum_either(odd):
    x, y = table("binary")
    x[:, 2] = np.where((y == 1) & (np.arange(101) < 15), *odd)
    report = fit(save("a.csv", x, y), "--max-iter", 4000, code=1)
    assert report["status"] == "no_optimum" and "--l2" in report["message"]


def test_the_breast_cancer_table_is_separable_by_a_hair():
    report = fit("--l2", 0, code=1)
    assert (report["status"], report["iterations"]) == ("no_optimum", 0)


def test_without_sums_of_products_the_run_itself_shows_separation(monkeypatch):
    monkeypatch.setattr(SeparationCheck, "_by_newton", lambda _: None)
    x, y = table("binary")
    assert "every one right" in fit(save("a.csv", x, x[:, 0] + x[:, 4] > 50), code=1)["message"]
    x[:, 2] = np.where((y == 1) & (np.arange(101) < 15), 3, 5)
    flags = ["--method", "nids", "--tol", 1e-5]
    assert "harms no others" in fit(save("b.csv", x, y), *flags, code=1)["message"]
