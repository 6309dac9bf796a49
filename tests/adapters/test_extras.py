import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest

from tests.launch import ROOT
from torchnids.adapters.extras import FLOORS
from torchnids.adapters.overrides import require

SCRIPT = """
import sys
import torchnids.huggingface, torchnids.lightning
assert not {"lightning", "transformers", "accelerate", "torch"} & sys.modules.keys()
sys.modules.update(dict.fromkeys(["lightning", "transformers", "accelerate"]))
for package in (torchnids.lightning, torchnids.huggingface):
    for name in package.__all__:
        try:
            getattr(package, name)
        except ImportError as error:
            print(error)
"""


def test_a_framework_is_imported_on_use_and_a_missing_one_names_the_extra():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True, check=True
    )
    extras = [line.partition("pip install ")[2] for line in done.stdout.splitlines()]
    assert extras == ['"torchnids[lightning]"'] * 2 + ['"torchnids[huggingface]"'] * 2


def test_an_unknown_name_is_an_attribute_error():
    import torchnids.lightning

    with pytest.raises(AttributeError, match="NIDSTrainer"):
        torchnids.lightning.NIDSTrainer  # noqa: B018


def test_a_framework_below_its_declared_floor_is_refused(monkeypatch):
    import torchnids.lightning

    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for extra, floors in FLOORS.items():
        assert {f"{name}>={floor}" for name, floor in floors.items()} <= set(declared[extra])
    monkeypatch.setitem(sys.modules, "lightning", SimpleNamespace(__version__="2.5.10.post0"))
    with pytest.raises(ImportError, match="needs lightning 2.6 or later, not 2.5.10"):
        torchnids.lightning.NIDSStrategy  # noqa: B018


def test_a_framework_that_lacks_a_method_to_override_is_refused():
    with pytest.raises(RuntimeError, match="Popen.resume, which this version of subprocess lacks"):
        require(subprocess.Popen, "wait", "resume")
