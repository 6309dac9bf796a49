"""docs/statistics/heart.md, followed as it is written, and the example of docs/statistics/estimators.md."""

import glob
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.cli.running import call
from tests.launch import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_tutorial_prints_what_it_shows():
    if not (folder := os.environ.get("TORCHNIDS_HEART")):
        pytest.skip("set TORCHNIDS_HEART to the folder of the UCI heart disease files, which are not shipped")
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    Path("heart.toml").write_text(blocks("statistics/heart.md", "toml")[0])
    printed = ""
    for command in "".join(blocks("statistics/heart.md", "sh")).splitlines():
        program, *words = shlex.split(command)
        if program == "torchnids":
            done = call(*(name for word in words for name in sorted(glob.glob(word)) or [word]))
            assert done.code == 0, done.err
            printed += done.out + done.err
    for line in "".join(blocks("statistics/heart.md", "text")).splitlines():
        assert line.removesuffix("...") in printed


def test_the_estimators_example_runs():
    names = {}
    exec(blocks("statistics/estimators.md", "python")[0], names)
    assert names["model"].summary().loc["sex=M", "odds_ratio_lower"] > 1 and Path("forest.png").exists()
