"""pyarrow gives what the reader of single rows gives: the same features, notes and messages."""

import gzip
import re
from functools import partial

import numpy as np
import pytest

from torchnids.files import blocks, formats, large
from torchnids.files.table import ReadingOptions
from torchnids.study.gate import Gate
from torchnids.study.rows.splitting import Split
from torchnids.study.rows.training_rows import read_rows
from torchnids.study.tables.all_sites import Sources
from torchnids.study.tables.cleaning_rules import parse_rules
from torchnids.study.tables.site_table import Roles

RNG = np.random.default_rng(0)
DOSES, PAY = RNG.normal(size=900).round(4), RNG.integers(10, 90_000, 900)
CITIES = RNG.choice(["Oslo", "Zürich", "St Ives"], 900)
HEADER = "dose,pay,city,y"
LINES = [f"{dose},{pay},{city},{pay % 2}" for dose, pay, city in zip(DOSES, PAY, CITIES, strict=True)]


def text(lines=LINES, header=HEADER):
    return "\n".join([header, *lines]) + "\n"


def late(*lines):
    """The table with these lines far below its head."""
    return text([*LINES[:800], *lines, *LINES[800:]])


@pytest.fixture
def both_ways(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 4000)

    def outcome(threshold, reading, roles):
        slow, read = [], formats.read_delimited
        with monkeypatch.context() as patch:
            patch.setattr(large, "LARGE_BYTES", threshold)
            patch.setattr(formats, "read_delimited", lambda *args: slow.append(1) or read(*args))
            reader = partial(formats.read_table, tmp_path / "data.csv", ReadingOptions(**reading))
            try:
                rows = read_rows(Sources([reader], Roles(**roles)), Split(0, agents=1), Gate())
            except ValueError as error:
                return str(error), not slow
        return [
            rows.schema.features,
            rows.train.features,
            rows.train.targets,
            rows.findings.notes + rows.findings.warnings,
        ], not slow

    def both_ways(content, reading=None, **roles):
        """The outcome, which must not depend on the way; and whether the quick way got there alone."""
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        (quick, alone), (slow, _) = (outcome(size, reading or {}, roles) for size in (0, 10**9))
        np.testing.assert_equal(quick, slow)
        return quick, alone

    return both_ways


ORDINARY = {
    "plain": text(),
    "no last newline": text()[:-1],
    "windows": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tsv": text().replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(text().encode()),
    "decimal commas": "sep=;\n" + text().replace(",", ";").replace(".", ","),
    "title": "Trial 7\n\n" + text(),
    "all quoted": re.sub("([^,\n]+)", r'"\1"', text()),
    "padded": text().replace(",", ", "),
    "empty lines": late("", "") + "\n" * 5000,
    "trailing commas": text().replace("\n", ",\n"),
    "index": text([f"{row},{line}" for row, line in enumerate(LINES)], "," + HEADER),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_goes_the_quick_way(both_ways, form):
    (_, features, targets, _), alone = both_ways(ORDINARY[form])
    assert alone
    expected = np.column_stack([DOSES, PAY, CITIES[:, None] == ["Oslo", "St Ives", "Zürich"]])
    np.testing.assert_array_equal(features, expected)
    np.testing.assert_array_equal(targets, PAY % 2)


ODD_LINES = [
    *(f"{cell},5,Oslo,1" for cell in ["", "NA", " n/a", "None", "3O", "1e999", "inf", "(2.5)", "5%", "1_0"]),
    *(f"{cell},5,Oslo,1" for cell in ["+1.5", "0x10", "\u22121", "-nan", "nan(1)", '"1,5"', "1d3", "1.5 "]),
    *(f"1,5,{cell},1" for cell in ['"a,b"', '"a""b"', '"a\nb"', '"a"b', ' "a"', 'a"b', '"a', "OSLO", "a\0"]),
    *[HEADER, "# a remark", "# a remark,,,", ",,,", "   ", "NA,NA,,", "1,2,Oslo", "1,2,Oslo,1,7"],
    *["1,2,Oslo,1,", "1,2,Oslo,1\r1,2,Oslo,0", '1,"1,234",Oslo,1', "\ufeff1,2,Oslo,1"],
]


@pytest.mark.parametrize("line", ODD_LINES)
def test_an_odd_line_far_down_has_the_same_effect(both_ways, line):
    for missing in ("refuse", "drop"):
        both_ways(late("", line), missing=missing)


def test_a_fault_far_down_is_located(both_ways):
    message, alone = both_ways(late("", "1,5O,Oslo,1", "NA,5,Oslo,1"))
    assert alone and "row 803, column 'pay': '5O'" in message
    assert "row 804, column 'dose' is missing ('NA')" in message
    assert "--last-row 901" in both_ways(text([*LINES, "Total,5,,"]))[0]
    assert "line 802" in both_ways(late("1,5,?,1").encode().replace(b"?", b"\xff"))[0]


def test_flags_reach_the_quick_way(both_ways):
    reading = {"names": ("a", "b", "c", "y"), "first_row": 3, "last_row": 850}
    (names, features, _, _), alone = both_ways(text(), reading)
    assert alone and names[:2] == ["a", "b"] and features[:, 0].tolist() == DOSES[1:849].tolist()
    rules = (*parse_rules("na-values", "-9,unknown"), *parse_rules("scale", "pay=2"))
    content = late("-9.0,5,Oslo,1", "1,unknown,Oslo,1")
    (_, features, _, _), alone = both_ways(content, missing="drop", rules=rules)
    assert alone and features[:, 1].tolist() == (2 * PAY).tolist()


def test_codes_far_down_stay_text(both_ways):
    lines = [f"{row % 40}.9,{row % 2}" for row in range(900)] + ["038.9,1", "38.90,0"]
    (names, *_), alone = both_ways(text(lines, "code,y"), categorical=("code",))
    assert alone and {"code=038.9", "code=38.9", "code=38.90"} <= set(names)


def test_a_point_that_may_group_thousands_is_not_guessed(both_ways):
    lines = [f"{row};{row % 2}" for row in range(900)] + ["1.234;1"]
    assert "--decimal" in both_ways(text(lines, "a;y"))[0]
