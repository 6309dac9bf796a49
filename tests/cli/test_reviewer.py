"""What a reviewer asks, against statsmodels: whole columns, clusters, proportional hazards, and the sites."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.stats.meta_analysis import combine_effects

from tests.cli.running import call, fit, refused, settle, strict
from tests.cli.studies import FILES, MODELS, TERMS, assert_table, only, reference, study, write_sites
from tests.sites import Federation
from torchnids.estimators import FederatedCoxRegression, FederatedLinearRegression

SITES = ["north", "south", "east"]


def by_term(rows, key="term"):
    return {row[key]: row for row in rows}


def with_patients(frame):
    """The same numbers are used at each site, for other people."""
    frame = frame.assign(patient=np.random.default_rng(1).integers(0, 25, len(frame)))
    return frame, pd.factorize(frame.site + frame.patient.astype(str))[0]


def clustered(model, frame, groups):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    if model == "linear":
        return smf.ols(f"pressure ~ {TERMS}", frame).fit(**errors)
    if model == "logistic":
        return smf.glm(f"died ~ {TERMS}", frame, family=sm.families.Binomial()).fit(tol=1e-14, **errors)
    glm = smf.glm(f"visits ~ {TERMS}", frame, family=sm.families.Poisson(), exposure=frame.years)
    return glm.fit(tol=1e-14, **errors)


def assert_ward(report, fitted):
    rows = np.eye(len(fitted.params))[["ward" in name for name in fitted.model.exog_names]]
    expected, found = fitted.wald_test(rows, scalar=True), by_term(report["column_tests"], "column")["ward"]
    assert found["df"] == 2
    np.testing.assert_allclose(
        [found["statistic"], found["p_value"]], [expected.statistic, expected.pvalue], 1e-6
    )


@pytest.mark.parametrize("model", MODELS)
def test_one_p_value_for_a_column(model):
    frame = write_sites(study())
    assert_ward(fit(*FILES, *only(*MODELS[model]), "--inference"), reference(model, frame))


@pytest.mark.parametrize("model", ["linear", "logistic", "poisson"])
def test_clustered_errors(model):
    frame, groups = with_patients(study())
    write_sites(frame)
    report = fit(*FILES, *only(*MODELS[model]), "--inference", "--cluster", "patient")
    assert report["inference"]["clusters"] == groups.max() + 1
    assert_table(report["table"], clustered(model, frame, groups))
    assert_ward(report, clustered(model, frame, groups))


def test_rows_of_a_cluster_that_are_dealt_to_several_agents_stay_one_cluster():
    frame, groups = with_patients(study())
    frame.assign(patient=[f"P{group}" for group in groups]).drop(columns="site").to_csv("a.csv", index=False)
    report = fit("a.csv", *only(*MODELS["linear"]), "--inference", "--cluster", "patient")
    assert_table(report["table"], clustered("linear", frame, groups))
    model = FederatedLinearRegression(inference=True, sites="site", cluster="patient")
    model.fit(frame[["age", "chol", "sex", "ward", "site", "patient"]], frame.pressure)
    assert_table(model.table_, clustered("linear", frame, groups))


def untied(frame):
    return frame.assign(days=frame.days + np.random.default_rng(2).random(len(frame)).round(6))


@pytest.mark.parametrize("transform", ["identity", "log"])
def test_proportional_hazards_from_statsmodels_residuals(transform):
    frame = write_sites(untied(study()))
    report = fit(*FILES, *only(*MODELS["cox"]), "--inference", "--time-transform", transform)
    fitted, events = reference("cox", frame), frame.died.to_numpy() > 0
    times = frame.days[events].transform(np.log if transform == "log" else lambda days: days).to_numpy()
    times, covariance = times - times.mean(), fitted.cov_params()
    trend = times @ np.nan_to_num(fitted.schoenfeld_residuals[events])
    expected = np.r_[(covariance @ trend) ** 2 / covariance.diagonal(), trend @ covariance @ trend]
    names = [name.replace("[T.", "=").removesuffix("]") for name in fitted.model.exog_names] + ["(all terms)"]
    found = [by_term(report["proportional_hazards"])[name]["statistic"] for name in names]
    np.testing.assert_allclose(found, expected * events.sum() / (times @ times), rtol=1e-6)


def test_cox_against_stored_figures_of_lifelines():
    """lifelines 0.30.3 gave these for the same rows, with the sites as strata. It needs an older pandas."""
    frame, _ = with_patients(study())
    flags = [*FILES, *MODELS["cox"], "--keep", "age,chol,sex,ward", "--inference"]
    write_sites(frame)
    found = [test["statistic"] for test in fit(*flags, "--time-transform", "log")["proportional_hazards"]]
    np.testing.assert_allclose(found[:5], [4.22152793, 0.063317491, 0.24110073, 0.31684562, 2.45394195], 1e-6)
    write_sites(untied(frame))
    found = [row["std_error"] for row in fit(*flags, "--cluster", "patient")["table"]]
    np.testing.assert_allclose(found, [8.6077224e-3, 1.0655282e-4, 0.18753462, 0.22768882, 0.22820092], 1e-6)


def test_hazards_that_cross_are_found():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (400, 1)) * 1.0
    model = FederatedCoxRegression(inference=True).fit(x, rng.weibull(1 + 2 * x[:, 0]))
    assert model.proportional_hazards_[0]["p_value"] < 1e-6


def assert_sites(report, model, frame, sites, shown=True):
    own = [reference(model, frame[frame.site == site], "age + chol + sex") for site in sites]
    for term, name in ("age", "age"), ("sex=M", "sex[T.M]"):
        places = [fitted.model.exog_names.index(name) for fitted in own]
        values = np.array(
            [[np.array(f.params)[at], np.array(f.bse)[at]] for f, at in zip(own, places, strict=True)]
        )
        found = [
            [row["estimate"], row["std_error"]] for row in report["site_estimates"] if row["term"] == term
        ]
        np.testing.assert_allclose(found, values if shown else [], rtol=1e-6)
        expected, test = (
            combine_effects(values[:, 0], values[:, 1] ** 2),
            by_term(report["heterogeneity"])[term],
        )
        expected = [expected.q, expected.test_homogeneity().pvalue, max(expected.i2, 0), len(sites)]
        np.testing.assert_allclose([test["q"], test["p_value"], test["i2"], test["sites"]], expected, 1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_each_sites_estimate_and_cochrans_q(model):
    frame = write_sites(study())
    flags = ["--drop", "ward", "--inference", "--by-site", *["--site-intercepts"] * (model != "cox")]
    assert_sites(fit(*FILES, *only(*MODELS[model]), *flags), model, frame, SITES)


def test_a_site_gives_the_terms_that_its_rows_determine():
    frame = study()
    frame.loc[(frame.site == "east") & (frame.sex == "F"), "died"] = 0
    write_sites(frame)
    report = fit(*FILES, *only(*MODELS["logistic"]), "--inference", "--by-site")
    north, east = (by_term(r for r in report["site_estimates"] if r["site"] == s) for s in ("north", "east"))
    assert [*north] == ["age", "chol", "sex=M"] and [*east] == ["age", "chol", "ward=b", "ward=c"]
    men = reference("logistic", frame[(frame.site == "east") & (frame.sex == "M")], "age + chol + ward")
    assert east["age"]["std_error"] == pytest.approx(men.bse["age"], rel=1e-6)
    assert "east do not determine 'sex=M'" in " ".join(report["notes"])
    assert len(pd.read_csv("runs/fit/site-estimates.csv")) == 12
    assert "needs sites" in refused("fit", FILES[0], "--inference", "--by-site")


def at_a_site(name, commands):
    settle(".")
    site = [f"{name}.csv", "--federation", "federation.toml", "--site", name, "--json", "--inference"]
    return [
        call("fit", *site, *flags, *["--share-estimates"] * (name in sharing)) for flags, sharing in commands
    ]


@pytest.mark.parametrize("secure", [False, True])
def test_over_a_federation(tmp_path, secure):
    frame, groups = with_patients(study(sizes=(150, 160, 170)))
    frame["rare"] = 1 * (frame.groupby(["site", "died"]).cumcount() < np.where(frame.site == "east", 3, 9))
    write_sites(frame)
    plain = ["--by-site", "--keep", "age,chol,sex"]
    commands = [
        ([*MODELS["cox"], *plain], [] if secure else ["north", "east"]),
        ([*MODELS["logistic"], "--keep", "age,chol,sex,ward", "--cluster", "patient"], []),
        ([*MODELS["logistic"], *plain, "--keep", "rare"], SITES),
    ]
    with Federation(tmp_path, [(0, 1), (1, 2)], secure=secure) as sites:
        results = sites.run(at_a_site, commands, connected=False)
    pooled = fit(*FILES, *MODELS["cox"], *plain, "--inference", "--out", "pooled")["proportional_hazards"]
    for hazards, odds, rare in results:
        assert (hazards.code, odds.code) == (0, 0), hazards.err + odds.err
        assert_sites(strict(hazards.out), "cox", frame, SITES if secure else ["north", "east"], not secure)
        found = strict(hazards.out)["proportional_hazards"]
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(pooled), rtol=1e-7)
        assert_table(strict(odds.out)["table"], clustered("logistic", frame, groups))
        if secure:
            assert rare.code == 2 and "secure" in rare.err
        else:
            assert {row["site"] for row in strict(rare.out)["site_estimates"]} == {"north", "south"}
            assert "'east', as the counts there are too small" in rare.err
    assert not any("patient" in file.read_text() for file in Path("runs").rglob("model.json"))
