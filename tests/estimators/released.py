"""Fitted estimators as a release pickles them. Run this file with that release to write the sample."""

import pickle
import sys

import numpy as np
import pandas as pd

from torchnids import estimators


def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(60, 9, 90), "ward": rng.choice([*"abc"], 90)})
    frame["sites"] = np.repeat(["north", "south"], 45)
    return frame, (frame.age - 60) / 9 + rng.normal(size=90)


def answers(model):
    frame, _ = rows()
    table = model.summary().to_dict() if model.inference else model.cv_results_
    return {"predictions": model.predict(frame).tolist(), "coef": model.coef_.tolist(), "table": table}


def fitted():
    frame, y = rows()
    times = np.c_[np.exp(-y), np.arange(90) % 4 > 0]
    return [
        estimators.FederatedLinearRegression(cv=3).fit(frame, y),
        estimators.FederatedLogisticRegression(inference=True, site_intercepts=True).fit(frame, y > 0),
        estimators.FederatedPoissonRegression(inference=True, robust=True).fit(frame, np.round(y**2)),
        estimators.FederatedCoxRegression(inference=True).fit(frame, times),
    ]


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump([(model, answers(model)) for model in fitted()], file, protocol=4)
