"""`--label`, `--title` and `--axis-label`, matched to the study's columns and sites."""

from __future__ import annotations

from argparse import Namespace

from torchnids.cli.settings.study import Study
from torchnids.files.table import name_key
from torchnids.study.figures.drawing import Labels


def figure_labels(settings: Namespace, study: Study) -> Labels:
    """Both a name and its text may hold an =, so the longest name that the study knows is meant."""
    schema, texts = study.objective.schema, {}
    names = (
        [*schema.columns, *schema.features, *(schema.classes or ()), *study.rows.names]
        if settings.label
        else []
    )
    known = set(map(name_key, names))
    for word in settings.label:
        cuts = [at for at, letter in enumerate(word) if letter == "=" and name_key(word[:at]) in known]
        if cuts:
            texts[word[: cuts[-1]].strip()] = word[cuts[-1] + 1 :].strip()
        else:
            study.notes.append(f"--label {word!r} names no column, category, class or site of this fit")
    with_categories = [name for name, categories in schema.columns.items() if categories]
    return Labels(texts, with_categories, settings.title, settings.axis_label)
