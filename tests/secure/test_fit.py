"""`fit --inference` at five secure sites, on columns from 1e-12 to 1e12."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tests.cli.running import call, settle, strict
from tests.sites import NAMES, Federation, ring

UNITS = {"tiny": 1e-12, "small": 1e-6, "plain": 1.0, "large": 1e6, "huge": 1e12}
FLAGS = ["--target", "outcome", "--inference", "--json"]


def fit_at(name):
    settle(".")
    return call("fit", f"{name}.csv", "--federation", "federation.toml", "--site", name, *FLAGS)


def test_five_sites_get_the_table_of_the_pooled_rows(tmp_path):
    random = np.random.default_rng(0)
    site = np.repeat(range(5), [90, 120, 150, 100, 140])
    x = random.normal(size=(len(site), len(UNITS))) + 0.2 * site[:, None]
    outcome = (x @ [0.8, -0.5, 0.3, 0.6, -0.9] + random.logistic(size=len(site)) > 0).astype(int)
    frame = pd.DataFrame(x * list(UNITS.values()), columns=list(UNITS)).assign(outcome=outcome)
    for rank in range(5):
        frame[site == rank].to_csv(tmp_path / f"{NAMES[rank]}.csv", index=False)
    with Federation(tmp_path, ring(5), secure=True) as federation:
        outcomes = federation.run(fit_at, connected=False)

    pooled = sm.Logit(outcome, np.column_stack([x, np.ones(len(x))])).fit(disp=False, tol=1e-13)
    units = np.array([*UNITS.values(), 1])
    for done in outcomes:
        assert done.code == 0, done.err
        table = sorted(strict(done.out)["table"], key=lambda row: [*UNITS, row["term"]].index(row["term"]))
        np.testing.assert_allclose([row["estimate"] for row in table], pooled.params / units, rtol=1e-9)
        np.testing.assert_allclose([row["std_error"] for row in table], pooled.bse / units, rtol=1e-9)
