"""`torchnids predict MODEL DATA`."""

from __future__ import annotations

import csv
import io
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from torchnids.cli.console import as_spreadsheet_text, print_text, say, score_text, to_json
from torchnids.cli.flags import defaults
from torchnids.cli.saved_runs import folder
from torchnids.cli.settings.sources import check_sites, cleaning_rules, reading_options, site_of
from torchnids.files.formats import read_table
from torchnids.files.streams import stem
from torchnids.files.table import Table, cell_text, listed, listed_names, name_key
from torchnids.study.gate import Gate
from torchnids.study.models.model import Model
from torchnids.study.models.scores import measure
from torchnids.study.rows.sample import Sample
from torchnids.study.tables.new_file import match
from torchnids.study.tables.schema import Schema


def run(given: dict[str, Any]) -> int:
    settings = Namespace(**defaults("predict") | given)
    if settings.out is not None and Path(settings.out).exists():
        raise FileExistsError(f"--out {settings.out} exists already; name a new file")
    path, notes = _find_model(Path(settings.model))
    model = Model.read(path)
    sites = [
        *(model.schema.columns.get(model.schema.site_column or "") or ()),
        *(r.site or "" for r in model.schema.rules),
    ]
    settings.site = settings.site or site_of(settings.data, sites)
    table = _read(settings, model.schema)
    table.notes += notes
    keys = [table.find(name, "--keep") for name in listed_names(settings.keep, table.names)]
    originals = {table.names[key]: table.text(key) for key in keys}
    features, kept, targets, extras = match(
        table, model.schema, settings.missing, settings.site, cleaning_rules(settings)
    )
    if model.absent:
        table.notes.append(f"this model was fitted without the rows of {listed(model.absent)}")
    if not model.converged:
        table.notes.append("this model's run had not converged; finish it with fit --resume")

    classes, predicted = model.classes, model.predict(features, extras.get("offset")).tolist()
    predictions = predicted if classes is None else [classes[place] for place in predicted]
    logs = model.log_probabilities(features, extras.get("offset"))
    rows = np.asarray(table.rows)[kept].tolist()
    copied = {name: [_shown(cells[index]) for index in kept.tolist()] for name, cells in originals.items()}
    known = Sample(features, targets, np.zeros(len(targets), dtype=int), **extras).where(~np.isnan(targets))
    scores = None
    if model.kind != "cox" or known.time is not None:
        scores = measure(model.kind, model.scores(known.features, known.offset), known, Gate())

    columns = [("row", rows), *copied.items(), ("prediction", predictions)]
    if logs is not None and classes:
        columns += [(f"p({name})", np.exp(logs[:, place]).tolist()) for place, name in enumerate(classes)]
    for note in dict.fromkeys(table.notes):
        say(f"note: {note}")
    if settings.out is not None:
        Path(settings.out).parent.mkdir(parents=True, exist_ok=True)
        with open(settings.out, "x", encoding="utf-8", newline="") as file:
            _write_csv(columns, file)
    if settings.json:
        chances = None if logs is None else np.exp(logs).tolist()
        result = {"rows": rows, "predictions": predictions, "classes": classes, "probabilities": chances}
        print(to_json(result | {"kept": copied, "scores": scores, "notes": table.notes}))
        return 0
    if settings.out is None and sys.stdout.isatty():
        _write_csv(columns, text := io.StringIO())
        print_text(text.getvalue().removesuffix("\n"))
    elif settings.out is None:
        _write_csv(columns, sys.stdout)
    if scores:
        say(score_text(scores))
    return 0


def _find_model(path: Path) -> tuple[Path, list[str]]:
    """The file that `path` names, or the latest model in that folder; and notes on the choice."""
    if not path.is_dir():
        return path, []
    started, fitted = folder.runs(path, (folder.SETTINGS, folder.MODEL)), folder.runs(path, (folder.MODEL,))
    if not fitted:
        inside = sorted(path.glob(f"*/{folder.MODEL}"))
        hint = f"did you mean {inside[0].parent}?" if inside else "a fit that fails writes none"
        raise FileNotFoundError(f"{path} holds no {folder.MODEL}; {hint}")
    file = fitted[0] / folder.MODEL
    if fitted[0] != started[0]:
        return file, [f"the latest run, {started[0]}, has no model, so this is the earlier {file}"]
    return file, [f"this is the latest run's model, {file}; name another model.json to use that"] * (
        len(started) > 1
    )


def _read(settings: Namespace, schema: Schema) -> Table:
    """A file with none of the model's names takes those that `fit` was given with `--names`."""
    site = settings.site or stem(settings.data)
    check_sites(settings, [site])
    reading, expected = reading_options(settings, site), list(schema.columns)
    if schema.names is None or reading.names is not None:
        return read_table(settings.data, reading, expected)
    with suppress(ValueError):
        table = read_table(settings.data, reading, expected)
        if any(name_key(name) in table.names for name in (*expected, *schema.names)):
            return table
    table = read_table(settings.data, replace(reading, names=tuple(schema.names)), expected)
    table.notes.append(f"{table.source}: its columns are taken to be those that fit was given with --names")
    return table


def _shown(cell: Any) -> str:
    return cell if isinstance(cell, str) else cell_text(cell)


def _write_csv(columns: list[tuple[str, list[Any]]], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerows(
        map(as_spreadsheet_text, row)
        for row in zip(*([name, *cells] for name, cells in columns), strict=True)
    )
