"""The figures' formats and words. An SVG file keeps its text, so that can be read back."""

import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import fit, refused
from torchnids.estimators import FederatedLinearRegression


def patients(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(60, 9, 80), "sex": rng.choice([*"FM"], 80)})
    return frame.assign(y=(1 + seed) * frame.age / 9 + rng.normal(size=80))


def texts(path):
    return [
        unescape(text) for text in re.findall(r"<text[^>]*>([^<]*)</text>", Path(path).read_text("utf-8"))
    ]


def test_the_forest_plot_has_the_users_words_and_each_sites_numbers(plots):
    for seed, name in enumerate(["north", "south"]):
        patients(seed).to_csv(f"{name}.csv", index=False)
    labels = ["age=Age, n=160, in $ or $", "sex=Sex", "sex=M=men", "north=St Olav", "height=Height"]
    words = [word for label in labels for word in ("--label", label)]
    words += ["--title", "Recovery", "--axis-label", "points", "--figure-format", "svg,PDF"]
    report = fit("north.csv", "south.csv", "--inference", "--by-site", *words)
    shown = texts("runs/fit/forest.svg")
    assert {"Age, n=160, in $ or $", "Sex: men vs F", "St Olav", "south", "Recovery", "points"} <= {*shown}
    assert any("'height=Height' names no column" in note for note in report["notes"])
    assert Path("runs/fit/forest.pdf").read_bytes().startswith(b"%PDF") and not [*Path("runs").rglob("*.png")]

    own = [
        FederatedLinearRegression(inference=True).fit(p[["age", "sex"]], p.y).table_[1]
        for p in map(patients, (0, 1))
    ]
    slopes, weights = np.array([[row["estimate"], row["std_error"] ** -2] for row in own]).T
    q = weights @ (slopes - np.average(slopes, weights=weights)) ** 2
    assert shown[shown.index("St Olav") + 1].startswith(f"{slopes[0]:#.3g} (")
    assert {f"{q:.1f} (1)", f"{1 - 1 / q:.0%}"} <= {*shown}


def test_a_sites_label_also_names_its_intercept(plots):
    for seed, name in enumerate(["north", "south"]):
        patients(seed).to_csv(f"{name}.csv", index=False)
    words = ["--label", "north=St Olav", "--label", "south=Aker", "--figure-format", "svg"]
    fit("north.csv", "south.csv", "--inference", "--site-intercepts", *words)
    assert "site=Aker vs St Olav" in texts("runs/fit/forest.svg")


def test_an_estimator_draws_in_the_format_of_the_files_name():
    frame = patients(0)
    model = FederatedLinearRegression(cv=3).fit(frame[["age", "sex"]], frame.y)
    model.plot("path.SVG", "Lasso", labels={"sex": "Sex"}, axis_label="strength")
    assert {"Lasso", "Sex: M", "strength"} <= {*texts("path.SVG")}
    with pytest.raises(ValueError, match="'sx', which is no column"):
        model.plot("path.pdf", labels={"sx": "Sex"})


def test_an_unknown_format_is_refused_before_the_fit():
    assert "png, svg or pdf" in refused("fit", "--figure-format", "jpg")
