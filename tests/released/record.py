"""Write the samples from a release, which must come before this checkout on the path:

mkdir release && git archive d1e5038 torchnids docs README.md | tar -x -C release
PYTHONPATH=release:. python -P -m tests.released.record 0.1

Release 0.1 is commit d1e5038. The next is named by its commit, 7a979d8.
"""

import json
import re
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import torch

import torchnids
from tests.released import interface, runs, stored

ROOT = Path(__file__).parents[2]
SAMPLES = {release: ROOT / "tests" / "samples" / f"release-{release}" for release in ("0.1", "7a979d8")}


def documented_names(modules):
    """Those that the release's manual mentions. It promises no other member, whatever its spelling."""
    release = Path(torchnids.__file__).parents[1]
    manual = "".join(page.read_text() for page in [release / "README.md", *release.glob("docs/**/*.md")])
    words = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`.*?`", manual, re.DOTALL))))
    words.discard("ranks")  # The word occurs, but not as the member of a result that has that name.
    exported = {f"{module}.{name}" for module in modules for name in import_module(module).__all__}
    return {
        path: form
        for path, form in interface.names(modules).items()
        if path in exported or path.endswith("__") or path.rpartition(".")[2] in words
    }


def write(path, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text(f"{{\n{lines}\n}}\n")


def record_the_first(folder):
    write(folder / "names.json", documented_names(interface.MODULES))
    write(folder / "solves.json", {name: runs.solved(name) for name in runs.SOLVES})
    write(folder / "trainings.json", {name: runs.trained(name) for name in runs.TRAININGS})
    objects = runs.objects()
    torch.save({"objects": objects, "numbers": runs.used(objects)}, folder / "objects.pt")


def record_the_second(folder):
    write(folder / "names.json", documented_names(interface.MODULES + interface.FOR_OTHER_LIBRARIES))
    write(folder / "trainings.json", {name: runs.trained(name) for name in runs.LATER_TRAININGS})
    for name in runs.STORED:
        runs.trained(name, save=partial(stored.save, folder / name))
    (later, _optimizer), earlier = stored.objects(), runs.objects()
    torch.save({"objects": earlier, "numbers": runs.used(earlier)}, folder / "objects.pt")
    torch.save(later, folder / "models-and-problems.pt")
    write(folder / "models-and-problems.json", {"numbers": stored.used(later)})


if __name__ == "__main__":
    assert Path(torchnids.__file__).parents[1] != ROOT, "this checkout was imported, not the release"
    samples = SAMPLES[sys.argv[1]]
    samples.mkdir(exist_ok=True)
    write(samples / "flags.json", interface.flags())
    (record_the_first if sys.argv[1] == "0.1" else record_the_second)(samples)
