"""Matching a new file's columns, by name, to those that a model was fitted on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchnids.files.faults import CellError, noting, raise_all
from torchnids.files.streams import stem
from torchnids.files.table import Table, listed, name_key, nearest
from torchnids.study.tables.category_codes import are_codes
from torchnids.study.tables.cleaning import Cleaner
from torchnids.study.tables.cleaning_rules import Rule
from torchnids.study.tables.columns import Column, ColumnReader
from torchnids.study.tables.missing_cells import complete_rows
from torchnids.study.tables.schema import Schema
from torchnids.study.tables.special_columns import extra_values, read_extra

_IN_THE_SCORE = ("offset", "exposure")


class Matched(NamedTuple):
    features: Any
    kept: np.ndarray
    """The places of the usable rows in the table."""
    targets: np.ndarray
    """NaN where it is not known, or where the row lacks a time or a weight that a score would need."""
    extras: dict[str, np.ndarray]


def match(
    table: Table, schema: Schema, missing: str = "refuse", site: str | None = None, rules: Sequence[Rule] = ()
) -> Matched:
    """The table, cleaned in place as the model's files were, in the model's terms.

    `site` says whose rows these are. One of `rules` replaces the model's own for the same flag and column.
    """
    _clean(table, schema, site, rules)
    _check_columns(table, schema)
    target, faults = name_key(schema.target), list(table.faults)
    extra_keys = {
        role: name_key(name) for role, name in schema.extras.items() if name_key(name) in table.names
    }
    keys = [
        *map(name_key, schema.columns),
        *extra_keys.values(),
        *([target] if target in table.names else []),
    ]
    reader = ColumnReader(table, keys, schema.match_case)
    columns, extras = {}, {}
    for key, categories in zip(keys, schema.columns.values(), strict=False):
        with noting(faults):
            columns[key] = (
                reader.numbers(key)
                if categories is None
                else _known(reader, key, categories, schema, missing)
            )
    for role, key in extra_keys.items():
        with noting(faults):
            extras[role] = read_extra(reader, key, role)
    with noting(faults):
        needed = {extra_keys[role]: column for role, column in extras.items() if role in _IN_THE_SCORE}
        kept = complete_rows(table, needed, columns, missing)
    raise_all(faults)
    values = extra_values(extras, kept)
    targets = _targets(reader, schema, kept, values) if target in table.names else np.full(len(kept), np.nan)
    return Matched(schema.encode([(columns, table.indexed, kept)]), kept, targets, values)


def _clean(table: Table, schema: Schema, site: str | None, own: Sequence[Rule]) -> None:
    sites = {name_key(rule.site): rule.site for rule in (*schema.rules, *own) if rule.site}
    fitted = {*sites, *map(name_key, schema.columns.get(schema.site_column or "") or ())}
    if site is not None and name_key(site) not in fitted:
        table.notes.append(f"--site has no effect, since the model has nothing of its own for {site!r}")
    replaced = {(rule.flag, name_key(rule.column or "")) for rule in own}
    rules = [*own, *(r for r in schema.rules if (r.flag, name_key(r.column or "")) not in replaced)]
    cleaner = Cleaner(table, site or stem(table.source), match_case=schema.match_case)
    cleaner.rename(rules)
    if schema.agent_column is not None and name_key(schema.agent_column) in table.names:
        cleaner.owner_key, cleaner.site = name_key(schema.agent_column), None
    elif site is None and sites and name_key(cleaner.site or "") not in sites:
        table.notes.append(
            f"{listed(sites.values())} had codes or units of their own, "
            f"which are not applied to {table.source}; "
            "if its rows are from there, pass --site"
        )
    named = {**schema.columns, schema.target: schema.classes}
    cleaner.categorical = {name_key(name) for name, categories in named.items() if categories}
    cleaner.left_out = set(table.names) - set(map(name_key, [*named, *schema.extras.values()]))
    cleaner.change_values(rules)
    if applied := [str(rule) for rule in rules if rule in cleaner.used and rule not in own]:
        table.notes.append(f"{table.source}: applied the model's {', '.join(applied)}")
    table.notes += [f"{rule} matches nothing in {table.source}" for rule in own if rule not in cleaner.used]
    if schema.site_column is not None and name_key(schema.site_column) not in table.names:
        if name_key(cleaner.site or "") not in fitted:
            raise ValueError(
                "the model has an intercept for each of "
                f"{listed(schema.columns[schema.site_column] or ())}; say "
                f"whose rows these are with --site, or in a column {schema.site_column!r}"
            )
        spelled = {name_key(name): name for name in schema.columns[schema.site_column] or ()}
        table.add(schema.site_column, [spelled.get(name_key(cleaner.site or ""), "")] * len(table.rows))


def _targets(
    reader: ColumnReader, schema: Schema, kept: np.ndarray, extras: dict[str, np.ndarray]
) -> np.ndarray:
    key, notes = name_key(schema.target), reader.table.notes
    try:
        if schema.classes is None:
            targets = reader.numbers(key).values[kept]
        else:
            column = reader.categories(key, True, _verbatim(schema, schema.classes))
            targets = schema.places(column, schema.classes)[kept]
    except ValueError as error:
        notes.append(f"no scores, because the target cannot be read: {error}")
        return np.full(len(kept), np.nan)
    for values in extras.values():
        targets[np.isnan(values)] = np.nan
    if unknown := np.isnan(targets).sum():
        hint = reader.label_hint(key)
        notes.append(f"the scores leave out {unknown:,} rows whose {schema.target!r} is missing or new{hint}")
    return targets


def _verbatim(schema: Schema, categories: list[str]) -> bool | None:
    return (are_codes(categories) or None) if schema.codes_are_text else False


def _known(reader: ColumnReader, key: str, categories: list[str], schema: Schema, missing: str) -> Column:
    """The column, with a category that the model never saw counted as missing."""
    verbatim = _verbatim(schema, categories)
    column, plain = reader.categories(key, True, verbatim), reader.categories(key, False, verbatim)
    new = np.isnan(schema.places(column, categories))
    unseen = np.flatnonzero(new & ~np.isnan(plain.values))
    if len(unseen) and missing == "refuse":
        others = list(column.counts(unseen))
        raise CellError(
            reader.table.where(unseen[0], key),
            reader.table.text(key)[unseen[0]],
            f"is none of the model's {len(categories)} categories, {listed(categories)}; "
            "mend or --recode it, or "
            "pass --missing drop to leave such rows out or --missing mean to give them the average effect"
            + reader.label_hint(key),
            f". The new ones are {listed(others)}" * (len(others) > 1),
        )
    column.values[new] = np.nan
    return column


def _check_columns(table: Table, schema: Schema) -> None:
    if table.indexed_as != schema.indexed_as:
        forms = {None: "named columns", "libsvm": "LIBSVM indices", "npz": "a sparse .npz matrix"}
        raise ValueError(
            f"{table.source} has {forms[table.indexed_as]}, but the model was fitted on "
            f"{forms.get(schema.indexed_as)}; save it the same way"
        )
    needed = [*schema.columns, *(name for role, name in schema.extras.items() if role in _IN_THE_SCORE)]
    if absent := [name for name in needed if name_key(name) not in table.names]:
        spare = [name for key, name in table.names.items() if key not in set(map(name_key, schema.columns))]
        hint = nearest(absent[0], spare) if spare else "add it"
        raise_all(
            [
                *table.faults,
                ValueError(f"{table.source} lacks {listed(absent)}, which the model needs; {hint}"),
            ]
        )
    used = set(
        map(name_key, [*schema.columns, *schema.extras.values(), schema.target, schema.agent_column or ""])
    )
    spare = [name for key, name in table.names.items() if key not in used]
    if spare:
        table.notes.append(f"{table.source}: the model does not use {listed(spare)}")
    if table.indexed is not None:
        indices = table.indexed.indices
        if (indices < schema.indices.start).any():
            raise ValueError(
                f"{table.source} counts features from 0, but the model's file did from 1; renumber it"
            )
        if schema.indexed_as == "npz" and table.indexed.shape[1] != schema.indices.stop:
            raise ValueError(
                f"{table.source} has {table.indexed.shape[1]} features, the model {schema.indices.stop}"
            )
        if beyond := (indices >= schema.indices.stop).sum():
            table.notes.append(
                f"{table.source}: {beyond:,} values have indices that the model never saw; they count as 0"
            )
