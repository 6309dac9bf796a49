"""Files as people save them give the clean file's features, or a message that says what to do."""

import bz2
import gzip
import io
import pickle
import tracemalloc
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from torchnids.files.formats import read_table
from torchnids.files.table import ReadingOptions
from torchnids.study.gate import Gate
from torchnids.study.rows.splitting import Split
from torchnids.study.rows.training_rows import read_rows
from torchnids.study.tables.all_sites import Sources
from torchnids.study.tables.site_table import Roles

CLEAN = "net pay,dose,city,y\n1200.5,-0.25,Zürich,ill\n30,2,Oslo,well\n41000,1.125,Zürich,well\n"
FEATURES = ["net pay", "dose", "city=Oslo", "city=Zürich"]
MATRIX = [[1200.5, -0.25, 0, 1], [30, 2, 1, 0], [41000, 1.125, 0, 1]]
CELLS = [line.split(",") for line in CLEAN.splitlines()]


@pytest.fixture
def load(tmp_path):
    def load(content, name="data.csv", reading=None, **roles):
        path, reading = tmp_path / name, ReadingOptions(**reading or {})
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        split = Split(test_fraction=0, agents=1)
        return read_rows(Sources([partial(read_table, path, reading)], Roles(**roles)), split, Gate())

    return load


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


TYPED = [CELLS[0], *([*numbers[:2], *cells[2:]] for numbers, cells in zip(MATRIX, CELLS[1:], strict=True))]
GERMAN = "net pay;dose;city;y\n1.200,5;-0,25;Zürich;ill\n30;2;Oslo;well\n41.000;1,125;Zürich;well\n"
SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tsv": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "title": "Trial 7, final\n\n" + CLEAN,
    "padded title": "Trial 7,,,\n,,,\n" + CLEAN + ",,,\n",
    "comments": "# exported\n" + CLEAN + "# the end\n",
    "empty rows": CLEAN.replace("\n", "\n  \n"),
    "spaces": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("Oslo", ' "Oslo" '),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "index column": "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "header again": CLEAN.replace("30,", "net pay,dose,city,y\n30,"),
    "grouped digits": CLEAN.replace("1200.5", '"1,200.5"').replace("41000", '"41,000"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "accounting": CLEAN.replace("-0.25", "(0.25)"),
    "currency": CLEAN.replace("\n1", "\n$1").replace("\n3", "\n$3").replace("\n4", "\n$4"),
    "per cent": CLEAN.replace("-0.25", "-25%").replace(",2,", ",200%,").replace("1.125", "112.5%"),
    "spelling of labels": CLEAN.replace("Zürich,well", "ZU\u0308RICH,Well."),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": workbook(data=TYPED),
    "xlsx with text numbers": workbook(data=CELLS),
    "xlsx with title and notes": workbook(
        about=[["Read me"]], data=[["Trial 7"], [], *([None, *r] for r in TYPED)]
    ),
    "npz of columns": npz(**{column[0]: np.array(column[1:]) for column in zip(*TYPED, strict=True)}),
}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("form", SAME)
def test_a_form_gives_the_clean_result(load, form):
    rows = load(SAME[form])
    assert rows.schema.features == FEATURES and rows.schema.classes == ["ill", "well"]
    assert rows.train.features.tolist() == MATRIX and rows.train.targets.tolist() == [0, 1, 1]


IDS = "id,y\n" + "".join(f"p{row},{row % 2}\n" for row in range(2000))
REFUSED = {
    "empty cell": (CLEAN.replace(",2,", ",,"), "row 3, column 'dose' is missing.*--missing drop"),
    "NA category": (CLEAN.replace("Oslo", "NA"), "row 3, column 'city'.*--categorical 'city'"),
    "typo": (CLEAN.replace("30", "3O"), "row 3, column 'net pay': '3O' is not a number.*--categorical"),
    "underscore": (CLEAN.replace("30", "3_0"), "'3_0' is not a number"),
    "infinite": (CLEAN.replace("30", "1e999"), "row 3, column 'net pay'.*infinite"),
    "1,234": ('a,y\n"1,234",0\n5,1\n', "row 2, column 'a'.*--decimal"),
    "1.234": ("a;y\n1.234;0\n5;1\n", "row 2, column 'a'.*--decimal"),
    "both marks": ("a;y\n1,5;0\n2.5;1\n", "row 3, column 'a'.*decimal mark"),
    "mixed units": ("a,y\n5%,0\n7,1\n", "row 3, column 'a'.*another unit"),
    "units": ("a,y\n1.5 kg,0\n2 kg,1\n", "row 2, column 'a'.*with a unit"),
    "dates": ("a,y\n2024-01-02,0\n2024-01-03,1\n", "row 2, column 'a'.*date.*--drop 'a'"),
    "long row": (CLEAN.replace("1.125", "1,125"), "row 4 has 5 cells"),
    "cut short": (CLEAN[:-13], "row 4 has 2 cells"),
    "open quote": (CLEAN.replace("Oslo,well", 'Oslo,"well'), "row 3 cannot be read"),
    "no header": ("1.5,2,a\n2.5,3,b\n", "row 1 looks like data.*--header-row 0"),
    "totals": ("city,a,y\nOslo,1,2\nBern,2,3\nTotal,3,5\n", "row 4.*--last-row 3"),
    "same name": ("a,A ,y\n1,2,3\n", "two columns are called"),
    "identifier": (IDS[:300].rpartition("\n")[0], "looks like an identifier.*--drop 'id'"),
    "explosion": (IDS, "limit of 1,000 categories"),
    "header only": ("a,y\n", "no rows"),
    "empty": ("", "is empty"),
    "web page": ("<!DOCTYPE html>\n<p>a,b</p>", "HTML"),
    "two sheets": (workbook(a=TYPED, b=TYPED), "several sheets.*--sheet"),
    "formula never computed": (
        workbook(a=[["a", "y"], [1, 0], ["=A2+1", 1]]),
        "row 3, column 'a' is missing",
    ),
    "cut xlsx": (workbook(a=TYPED)[:-50], "damaged"),
    "pickle": (pickle.dumps(MATRIX), "pickle"),
    "pickled array": (npz(X=np.array([[{}]]), y=[1]), "pickled"),
    "short target": (npz(X=np.eye(3), y=[1, 2]), "'y' has shape"),
    "libsvm index": ("1 1:2\n0 1000000000000:1\n", "row 2.*limit of 5,000,000"),
    "libsvm value": ("1 1:2\n0 1:nan\n", "row 2: '1:nan'"),
    "libsvm twice": ("1 1:2\n0 1:1 1:2\n", "row 2 gives an index twice"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_fault_is_located(load, fault):
    content, message = REFUSED[fault]
    with pytest.raises(ValueError, match=f"data.*{message}"):
        load(content, "data")


@pytest.mark.parametrize(
    ("fault", "options", "features"),
    [
        ("1,234", {"reading": {"decimal": "."}}, [[1234], [5]]),
        ("1,234", {"reading": {"decimal": ","}}, [[1.234], [5]]),
        ("1.234", {"reading": {"decimal": ","}}, [[1234], [5]]),
        ("no header", {"reading": {"header_row": 0}}, [[1.5, 2], [2.5, 3]]),
        ("totals", {"reading": {"last_row": 3}}, [[0, 1, 1], [1, 0, 2]]),
        ("two sheets", {"reading": {"sheet": "B"}}, MATRIX),
        ("empty cell", {"missing": "drop"}, [[1200.5, -0.25, 1], [41000, 1.125, 1]]),
        ("NA category", {"categorical": ("City",)}, MATRIX),
        ("typo", {"drop": ("NET_PAY",)}, [row[1:] for row in MATRIX]),
    ],
)
def test_the_flag_in_the_message_settles_it(load, fault, options, features):
    assert load(REFUSED[fault][0], **options).train.features.tolist() == features


def test_nothing_is_dropped_filled_or_merged_silently(load):
    gap = REFUSED["empty cell"][0]
    assert "left out 1 of 3 rows" in load(gap, missing="drop").findings.notes[0]
    assert "filled 1 missing" in load(gap, missing="mean").findings.notes[0]
    assert len(load("tag,y\n# a,ill\nb,well\n# a remark\n").train.targets) == 2
    assert "'w' beside the matrix" in load(npz(X=np.eye(3), y=[1, 2, 3], w=[3, 1, 2])).findings.notes[0]
    genes = "gene,y\nAA,0\nAa,1\naa,1\n"
    assert "--match-case" in load(genes).findings.notes[0]
    assert load(genes, match_case=True).schema.columns == {"gene": ["AA", "Aa", "aa"]}
    assert (
        "identifier"
        in load("PatientID,y\n" + "".join(f"{7 * i},{i % 2}\n" for i in range(9))).findings.warnings[0]
    )


def test_another_code_page_is_read_when_named(load):
    rows = load("город,y\nОмск,0\nУфа,1\n".encode("cp1251"), reading={"encoding": "cp1251"})
    assert rows.schema.columns == {"город": ["Омск", "Уфа"]}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("from_zero", [False, True])
def test_libsvm_as_scikit_learn_writes_it(load, pack, from_zero):
    matrix = np.array([[1.5, 0, -2], [0, 0, 0], [0, 3e-7, 0]])
    dump_svmlight_file(
        matrix, [1, -1, 1], file := io.BytesIO(), zero_based=from_zero, comment="hi", query_id=[1, 1, 2]
    )
    rows = load(pack(file.getvalue()), "data")
    assert sparse.issparse(rows.train.features) and (rows.train.features.toarray() == matrix).all()
    assert rows.schema.classes == ["-1", "1"] and rows.train.targets.tolist() == [1, 0, 1]


@pytest.mark.parametrize("form", ["dense", "csr", "csc", "coo"])
def test_npz_matrices(load, form):
    matrix, arrays = np.array([[1.5, 0], [0, 2], [3, 0]]), {"y": [0.5, 1, 2]}
    if form == "dense":
        arrays |= {"X": matrix, "feature_names": ["a", "b"]}
    else:
        sparse.save_npz(file := io.BytesIO(), sparse.csr_array(matrix).asformat(form))
        arrays |= np.load(io.BytesIO(file.getvalue()))
    rows = load(npz(**arrays), "data.npz")
    assert sparse.issparse(rows.train.features) == (form != "dense")
    assert (
        sparse.csr_array(rows.train.features).toarray() == matrix
    ).all() and rows.train.targets.tolist() == [
        0.5,
        1,
        2,
    ]


def test_a_promise_of_a_huge_array_takes_no_memory(load):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    tracemalloc.start()
    with pytest.raises(ValueError, match="too short for shape"):
        load(file.getvalue(), "data.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_a_file_that_unpacks_without_end_is_refused(load):
    with pytest.raises(ValueError, match="unpacks to more than"):
        load(gzip.compress(b"0" * 2**20) * 100)


def test_many_categories_are_stored_sparse(load):
    rows = load("a,town,y\n" + "".join(f"{i % 7},t{i % 300:03},{i % 2}\n" for i in range(900)))
    assert sparse.issparse(rows.train.features)
    assert (rows.train.features.toarray()[:, 1:] == np.tile(np.eye(300), (3, 1))).all()
