"""One table reads the same from every format, and from a CSV file by both paths."""

import decimal
import re
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from tests.files.reading import load
from torchnids.files import blocks, formats, large
from torchnids.files.typed import as_float64

ROWS = 120
WITHOUT_SHRINKING = [Phase.explicit, Phase.generate]
WORDS = ["a", "b c", "Zürich", "d,e", 'f"g']


def days(rng):
    return pd.Timestamp("2024-03-29") + pd.to_timedelta(rng.integers(0, 4, ROWS), unit="D")


def numbers(dtype, decimals, rng):
    values = (10 + 80 * rng.random(ROWS)).round(decimals)
    values[5] = 999.9 if decimals else 99
    return pd.Series(values).astype(dtype)


INTEGERS = [f"{sign}{bits}" for sign in ("int", "uint", "Int", "UInt") for bits in (8, 16, 32, 64)]
FLOATS = ["float16", "float32", "float64", "Float32", "Float64", "float32[pyarrow]", "Sparse[float64]"]
COLUMNS = {
    **{dtype: partial(numbers, dtype, 0) for dtype in [*INTEGERS, "int64[pyarrow]"]},
    **{f"{dtype} to {digits}": partial(numbers, dtype, digits) for dtype in FLOATS for digits in (1, 3, 9)},
    **{
        str(dtype): lambda rng, dtype=dtype: pd.Series(rng.choice(WORDS, ROWS)).astype(dtype)
        for dtype in ["object", "str", "string[python]", "category", pd.ArrowDtype(pa.large_string())]
    },
    "bool": lambda rng: rng.random(ROWS) < 0.5,
    "boolean": lambda rng: pd.array(rng.random(ROWS) < 0.5, "boolean"),
    "signs": lambda rng: rng.choice(["-", "+", "++"], ROWS),
    "category of numbers": lambda rng: pd.Categorical(rng.choice([1, 2, 30], ROWS)),
    "ordered": lambda rng: pd.Categorical(rng.choice([*"abc"], ROWS), ordered=True),
    "decimal": lambda rng: [decimal.Decimal(f"{value:.3f}") for value in 9 * rng.random(ROWS)],
    "datetime": days,
    "datetime[ns] with a time": lambda rng: (days(rng) + pd.Timedelta("90min")).as_unit("ns"),
    "datetime with a zone": lambda rng: days(rng).tz_localize("Europe/Oslo"),
    "date": lambda rng: days(rng).date,
    "period": lambda rng: days(rng).to_period("M"),
    "timedelta of days": lambda rng: pd.to_timedelta(rng.integers(0, 4, ROWS), unit="D"),
    "timedelta of hours": lambda rng: pd.to_timedelta(9 * rng.integers(0, 4, ROWS), unit="h"),
    "interval": lambda rng: pd.interval_range(0.0, 3.0)[rng.integers(0, 3, ROWS)],
    "complex": lambda rng: rng.choice([1 + 2j, 3j], ROWS),
}


def held_by(frame, kinds):
    """A column whose kind of type the format lacks is stored as the numbers or the text of its CSV file."""
    held = {}
    for name, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.name.startswith(kinds):
            held[name] = column
            continue
        text = pd.Series(
            column.to_frame()
            .to_csv(index=False, header=False, sep="\t", quoting=3, na_rep="~")
            .split("\n")[:-1]
        )
        try:
            held[name] = text.replace("~", "nan").astype(object).map(float)
        except ValueError:
            held[name] = text.replace("~", "").astype(object)
    return pd.DataFrame(held)


def to_parquet(frame, path):
    lacking = [name for name, kind in frame.dtypes.items() if kind.kind == "c" or "Sparse" in str(kind)]
    frame.assign(**held_by(frame[lacking], ())).to_parquet(path, row_group_size=50)


def to_npz(frame, path):
    held = held_by(frame, ("int", "uint", "float"))
    with path.open("wb") as file:
        np.savez(
            file, **{name: np.array(c, c.dtype if c.dtype.kind != "O" else str) for name, c in held.items()}
        )


def to_xlsx(frame, path):
    held_by(frame, ("int", "uint", "float64", "bool", "datetime")).to_excel(path, index=False)


def through_readstat(write, frame, path):
    write(held_by(frame, ("int", "float64", "datetime")), path)


WRITERS = {
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "parquet": to_parquet,
    "npz": to_npz,
    "xlsx": to_xlsx,
    "dta": lambda frame, path: held_by(frame, ("int", "float32", "float64", "datetime")).to_stata(
        path, write_index=False, version=118
    ),
    "sav": partial(through_readstat, pyreadstat.write_sav),
    "xpt": partial(through_readstat, pyreadstat.write_xport),
}


def outcome(path, quick=False, **how):
    """The features and the rows, or else the columns that were refused."""
    with (
        patch.multiple(large, LARGE_BYTES=0 if quick else 10**9, _HEAD_LINES=40, LOOK=20, _FEW_VALUES=3),
        patch.object(blocks, "_BLOCK_BYTES", 900),
        patch.object(formats, "read_delimited", None if quick else formats.read_delimited),
    ):
        try:
            rows = load(path, missing="mean", **how)
        except ValueError as error:
            return sorted(set(re.findall(r"column '(\w+)'", str(error)))) or str(error)
    return rows.schema.features, rows.train.features, rows.train.targets


@settings(max_examples=6, derandomize=True, deadline=None, database=None, phases=WITHOUT_SHRINKING)
@given(
    kinds=st.lists(st.sampled_from([*COLUMNS]), min_size=1, max_size=5),
    seed=st.integers(0, 99),
    gaps=st.booleans(),
    code=st.sampled_from(["999.9", "99", "-9"]),
)
@example(kinds=[*COLUMNS], seed=1, gaps=True, code="999.9")
def test_a_table_reads_the_same_from_every_format(tmp_path_factory, kinds, seed, gaps, code):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("formats")
    columns = {f"c{place}": pd.Series(COLUMNS[kind](rng)) for place, kind in enumerate(kinds)}
    for name, column in columns.items() if gaps else ():
        if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"):
            columns[name] = column.mask(rng.random(ROWS) < 0.1)
    frame = pd.DataFrame(columns | {"y": np.arange(ROWS) % 2})
    # pandas widens pyarrow's float32 when it prints them, but not its own.
    printable = frame.astype(
        {name: "Float32" for name, kind in frame.dtypes.items() if str(kind) == "float[pyarrow]"}
    )
    printable.to_csv(folder / "table.csv", index=False)
    for ending, write in WRITERS.items():
        write(frame if ending == "parquet" else printable, folder / f"table.{ending}")
    how = {"rules": [("na-values", code)]}
    for _ in range(2):  # What is refused at first, such as dates, is then read as categories.
        expected = outcome(folder / "table.csv", **how)
        np.testing.assert_equal(outcome(folder / "table.csv", quick=True, **how), expected)
        for ending in WRITERS:
            np.testing.assert_equal(outcome(folder / f"table.{ending}", **how), expected, err_msg=ending)
        if isinstance(expected, tuple):
            return
        how["categorical"] = tuple(expected)
    pytest.fail(f"refused even as categories: {expected}")


SPELLINGS = {
    "whole": lambda n: f"{n}",
    "point": lambda n: f"{n / 100:.2f}",
    "comma": lambda n: f"{n / 100:.2f}".replace(".", ","),
    "doubtful point": lambda n: f"{n / 1000:.3f}",
    "doubtful comma": lambda n: f"{n:,}",
    "round point": lambda n: f"{n // 1000}.000",
    "round comma": lambda n: f"{n // 1000},000",
}
SPELLING = st.sampled_from([*SPELLINGS])


@settings(max_examples=100, derandomize=True, deadline=None, database=None, phases=WITHOUT_SHRINKING)
@given(
    columns=st.lists(st.tuples(SPELLING, SPELLING), min_size=2, max_size=3),
    delimiter=st.sampled_from(";\t"),
    drop=st.sampled_from([(), ("c1",)]),
    rules=st.sampled_from(
        [[], [("scale", "c0=2")], *([("na-values", code)] for code in ["99.99", '"99,99"', "9999", "9.999"])]
    ),
    mark=st.sampled_from([None, None, ".", ","]),
)
@example([("doubtful point",) * 2, ("point",) * 2], ";", ("c1",), [], None)
def test_both_paths_agree_on_the_decimal_mark(tmp_path_factory, columns, delimiter, drop, rules, mark):
    """Each column is spelled in one way at its head and in another far below it."""
    values = np.random.default_rng(0).integers(1000, 9999, (ROWS, len(columns)))
    values[[3, 100]] = 9999
    lines = [[*(f"c{place}" for place in range(len(columns))), "y"]]
    for row, found in enumerate(values.tolist()):
        cells = [SPELLINGS[kinds[row > 80]](value) for kinds, value in zip(columns, found, strict=True)]
        lines.append([*cells, str(row % 2)])
    path = tmp_path_factory.getbasetemp() / "marks.csv"
    path.write_text("".join(delimiter.join(line) + "\n" for line in lines))
    how = {"drop": drop, "rules": rules, "reading": {"decimal": mark}}
    np.testing.assert_equal(outcome(path, quick=True, **how), outcome(path, **how))


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("rules", [[], [("scale", "cost=2")]])
def test_a_dropped_column_lends_its_mark_to_no_other(tmp_path, quick, rules):
    (tmp_path / "t.csv").write_text(
        "cost;icd;y\n" + "".join(f"8.{n};250.1;{n % 2}\n" for n in range(100, 200))
    )
    assert outcome(tmp_path / "t.csv", quick, drop=("icd",), rules=rules) == ["cost"]


def test_a_float32_becomes_the_decimal_that_numpy_prints():
    rng = np.random.default_rng(0)
    any_bits = rng.integers(0, 2**32, 20_000, dtype=np.uint32).view(np.float32)
    for values in (any_bits, np.float32(rng.normal(size=20_000)), np.float32(2.0 ** np.arange(-60, 60))):
        np.testing.assert_array_equal(as_float64(values), values.astype(str).astype(np.float64))


def test_a_code_for_missing_is_found_after_a_float32_has_widened_it(tmp_path):
    frame = pd.DataFrame({"age": np.float32([999.9, 61.5, 70.25]).astype(float), "y": [0, 1, 0]})
    frame.to_csv(tmp_path / "t.csv", index=False), frame.to_parquet(tmp_path / "t.parquet")
    for name in ("t.csv", "t.parquet"):
        rows = load(tmp_path / name, rules=[("na-values", "999.9")], missing="drop")
        assert rows.train.features.ravel().tolist() == [61.5, 70.25]


def test_the_index_of_a_frame_is_not_taken_for_the_target(tmp_path):
    frame = pd.DataFrame({"dose": [1.5, 2.5, 4], "died": [0, 1, 0]}, pd.Index([7, 3, 9], name="bed"))
    frame.to_parquet(tmp_path / "t.parquet")
    assert load(tmp_path / "t.parquet").schema.target == "died"
