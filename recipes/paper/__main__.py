"""Run the paper's experiments whose data is at hand, each with its config from configs/paper/."""

import argparse
import tomllib
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

from recipes.paper import colon_cancer, compressed_sensing, least_squares, own_steps
from recipes.paper.report import Report

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"
EXPERIMENTS: dict[str, Callable[..., None]] = {
    "least_squares": least_squares.run,
    "own_steps": own_steps.run,
    "compressed_sensing": compressed_sensing.run,
    "colon_cancer": colon_cancer.run,
}


def settings(name: str, path: Path | None = None) -> dict[str, Any]:
    """An experiment's config, with the values in the file at `path` laid over it."""
    values = tomllib.loads((CONFIGS / f"{name}.toml").read_text(encoding="utf-8"))
    changes = {} if path is None else tomllib.loads(path.read_text(encoding="utf-8-sig"))
    for key, value in changes.items():
        if key not in values:
            nearest = get_close_matches(key, values, 1, 0)[0]
            raise ValueError(f"{name} has no setting {key!r}; the nearest is {nearest!r}")
        if not isinstance(value, (int, float) if isinstance(values[key], float) else type(values[key])):
            raise ValueError(f"{key} must be of the same kind as {values[key]!r}, got {value!r}")
    return values | changes


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m recipes.paper", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="EXPERIMENT", help=f"{', '.join(EXPERIMENTS)}; default: all"
    )
    parser.add_argument(
        "--colon-cancer", type=Path, metavar="PATH", help="the LIBSVM file colon-cancer(.bz2)"
    )
    parser.add_argument("--config", type=Path, metavar="FILE.toml", help="other settings for one experiment")
    parser.add_argument("--seeds", type=int, nargs="+", help="instead of the config's")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="default: %(default)s")
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}")
    if args.config and len(args.names) != 1:
        parser.error("--config is for one experiment: name it")
    if "colon_cancer" in args.names and not args.colon_cancer:
        parser.error("colon_cancer needs its data: pass --colon-cancer PATH")
    try:
        chosen = {name: settings(name, args.config) for name in args.names or EXPERIMENTS}
    except (OSError, ValueError) as error:
        parser.error(f"{args.config or CONFIGS}: {error}")
    runs = dict(EXPERIMENTS)
    if args.colon_cancer:
        try:
            runs["colon_cancer"] = partial(colon_cancer.run, data=colon_cancer.read(args.colon_cancer))
        except (OSError, ValueError, EOFError) as error:
            parser.error(f"cannot use {args.colon_cancer} as the LIBSVM colon-cancer file: {error}")
    for name, values in chosen.items():
        if name == "colon_cancer" and not args.colon_cancer:
            print("skipped colon_cancer: pass --colon-cancer PATH, the file of that name from LIBSVM")
            continue
        values["seeds"] = args.seeds or values["seeds"]
        with Report(args.out, name, values) as report:
            runs[name](report, **values)


if __name__ == "__main__":
    main()
