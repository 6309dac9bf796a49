import datetime
import decimal
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from torchnids.files.formats import read_table
from torchnids.files.table import ReadingOptions
from torchnids.study.gate import Gate
from torchnids.study.rows.splitting import Split
from torchnids.study.rows.training_rows import read_rows
from torchnids.study.tables.all_sites import Sources
from torchnids.study.tables.site_table import Roles


def load(path, **roles):
    reader = partial(read_table, path, ReadingOptions())
    return read_rows(Sources([reader], Roles(**roles)), Split(0, agents=1), Gate())


def test_a_frame_reads_as_its_csv_does(tmp_path):
    frame = pd.DataFrame(
        {
            "dose": [0.5, None, 2.0, 3.0],
            "visits": pd.array([1, 2, None, 4], dtype="Int16"),
            "price": [decimal.Decimal(cell) for cell in ["1.50", "2.00", "3.25", "4.00"]],
            "smokes": [True, False, None, True],
            "ward": pd.Categorical(["b", "a", "b", None], categories=["unused", "a", "b"]),
            "code": ["038.9", "38.9", "250.10", "38.9"],
            "y": ["ill", "well", "ill", "well"],
        },
        index=[7, 3, 9, 1],
    )
    frame.to_parquet(tmp_path / "data", row_group_size=3)
    frame.to_csv(tmp_path / "data.csv")
    ours, theirs = (
        load(tmp_path / name, missing="mean", categorical=("code",)) for name in ("data", "data.csv")
    )
    assert ours.schema == theirs.schema and ours.schema.columns["code"] == ["038.9", "38.9", "250.10"]
    np.testing.assert_array_equal(ours.train.features, theirs.train.features)
    np.testing.assert_array_equal(
        ours.train.features[:, :3].T, [[0.5, np.nan, 2, 3], [1, 2, np.nan, 4], [1.5, 2, 3.25, 4]]
    )


def test_dates_and_lists_are_refused_only_while_in_use(tmp_path):
    columns = {
        "seen": [datetime.date(2024, 1, day) for day in (1, 2)],
        "tags": [[1], []],
        "a": [1, 2],
        "y": [0, 1],
    }
    parquet.write_table(pa.table(columns), tmp_path / "data")
    with pytest.raises(ValueError, match="(?s)'seen'.*is a date.*'tags' holds list"):
        load(tmp_path / "data")
    assert load(tmp_path / "data", drop=("seen,tags",)).train.features.tolist() == [[1], [2]]


def test_a_damaged_file_is_named(tmp_path):
    path = tmp_path / "data"
    parquet.write_table(pa.table({"a": [1.5, 2.5], "b": ["x", "z"], "y": [0, 1]}), path)
    whole = path.read_bytes()
    for damaged in [whole[:-20], whole[:4] + bytes(60) + whole[64:], whole[:-8] + b"\xff" * 4 + b"PAR1"]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="data is a damaged or cut Parquet file"):
            load(path)
