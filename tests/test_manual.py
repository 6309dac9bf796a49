"""The manual's first pages work as they are written, and whatever points to a page finds it."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.launch import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


def run_python(page):
    names = {}
    exec("".join(blocks(page, "python")), names)
    return names


def run_shell(page):
    """What the page's commands print, in a folder that has the clone's example files."""
    Path("configs").symlink_to(ROOT / "configs")
    script = f'torchnids() {{ "{sys.executable}" -m torchnids "$@"; }}\n' + "".join(blocks(page, "sh"))
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(["bash", "-ec", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_statisticians_first_page_prints_what_it_shows():
    printed = run_shell("statistics/start.md")
    assert blocks("statistics/start.md", "text")[0] in printed
    assert "N101" in printed and Path("runs/fit/forest.png").exists()


def test_the_operators_first_page_gives_both_sites_one_table():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    Path("federation.toml").write_text(blocks("sites/start.md", "toml")[0].replace("7400", str(port)))
    run_shell("sites/start.md")
    north, south = (Path(f"runs/fit/{site}/table.csv").read_text() for site in ("north", "south"))
    assert north == south and "dose" in north
    assert Path("runs/fit/north/sent-by-north.jsonl").exists()


def test_the_researchers_first_page_finds_only_dgd_inexact():
    with pytest.warns(RuntimeWarning, match="dgd"):
        errors = run_python("research/start.md")["errors"]
    assert errors.pop("dgd") > 1e-2 and max(errors.values()) < 1e-8


def test_the_simulated_agents_learn():
    names = run_python("research/simulation.md")
    assert (names["model"](names["inputs"]).argmax(1) == names["labels"]).float().mean() > 0.8


def test_every_page_that_the_code_or_the_readme_names_exists():
    """`make docs` checks the links between the pages themselves."""
    folders = ("torchnids", "recipes", "benchmarks", "tests")
    files = [ROOT / "README.md", *(file for folder in folders for file in (ROOT / folder).rglob("*.py"))]
    missing = [
        f"{file.relative_to(ROOT)}: {page}"
        for file in files
        for page in re.findall(r"docs/[\w/-]+\.md", file.read_text("utf-8"))
        if not (ROOT / page).exists()
    ]
    assert not missing
