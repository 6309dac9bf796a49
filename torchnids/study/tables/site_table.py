"""One site's file, read into typed columns. Nothing here talks to another rank."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchnids.files.faults import CellError, noting, raise_all
from torchnids.files.numbers import is_missing, is_number
from torchnids.files.table import Table, listed, listed_names, name_key, text_key
from torchnids.study.tables.category_order import are_signs, in_order, is_dash
from torchnids.study.tables.cleaning import Cleaner
from torchnids.study.tables.cleaning_rules import Rule
from torchnids.study.tables.columns import Column, ColumnReader, check_categories
from torchnids.study.tables.missing_cells import complete_rows
from torchnids.study.tables.special_columns import read_extra

_TARGET_NAMES = ("target", "label", "class", "y")
SITE_COLUMN = "site"


@dataclass(frozen=True)
class Roles:
    """What the user says about the columns. A word of `drop`, `categorical` or `keep` may be a list."""

    target: str | None = None
    agent_column: str | None = None
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: str = "refuse"
    match_case: bool = False
    extras: Mapping[str, str] = field(default_factory=dict)
    """The column for each of `EXTRA_ROLES` that is in use."""
    site_intercepts: bool = False
    """Whether each row's site is a column of categories too."""
    keep: tuple[str, ...] = ()
    """If any, the only columns that are features."""
    rules: tuple[Rule, ...] = ()
    min_count: int = 0
    """Nothing about fewer rows than this may leave a site."""
    min_cell: int = 0
    """The same for a bare count that can be worked out from the sums, such as of one category's events."""
    event: str | None = None
    """Of a target with two values, the one whose odds or hazard is modelled."""


@dataclass
class SiteRows:
    """The rows of one site: those of a file, or those with one value in `--agent-column`."""

    name: str
    site: SiteTable
    rows: np.ndarray


class SiteTable:
    """A fault in one column goes to `table.faults`, and the others are still read."""

    def __init__(self, table: Table, roles: Roles, name: str) -> None:
        self.table, self.roles, self.name = table, roles, name
        self.warnings: list[str] = []
        self.former_names = dict(table.names)
        cleaner = Cleaner(table, name, match_case=roles.match_case)
        cleaner.rename(roles.rules)
        self.insisted = self._keys(roles.categorical)
        self.owner_key, self.extra_keys, self.target_key = self._find_roles()
        cleaner.owner_key, cleaner.categorical = self.owner_key, self.insisted | {self.owner_key or ""}

        others = {self.owner_key, self.target_key, *self.extra_keys.values(), *self._keys(roles.drop)}
        wanted = self._keys(roles.keep) or table.names
        self.keys = [key for key in table.names if key in wanted and key not in others]
        if not self.keys and table.indexed is None and not roles.keep:
            raise ValueError(
                f"{table.source} has no column to predict {table.names[self.target_key]!r} from; if its "
                "cells were not told apart, pass --delimiter"
            )
        read = [*self.keys, self.target_key, *self.extra_keys.values()]
        cleaner.left_out = set(table.names) - set(read)
        cleaner.change_values(roles.rules)
        self.used_rules = cleaner.used
        self._reader = ColumnReader(table, read, roles.match_case)
        self.columns: dict[str, Column] = {}
        self.extras: dict[str, Column] = {}
        self.target = Column(np.zeros(len(table.rows)))
        self.target_read = False
        self.owner: Column | None = None
        self.kept = np.arange(len(table.rows))

    def target_kind(self) -> str | None:
        """One of "text", "binary" (nothing but 0 and 1, or ±1) and "numbers"; None if it cannot be read."""
        if self.target_key in self.insisted:
            return "text"
        with noting(self.table.faults):
            column = self._reader.read(self.target_key)
            if column.levels:
                return "text"
            values = column.values[~np.isnan(column.values)]
            return "binary" if any(((values == 1) | (values == low)).all() for low in (0, -1)) else "numbers"
        return None

    def read(self, classify: bool) -> None:
        """Fill `target`, `columns`, `extras` and `owner`."""
        faults = self.table.faults
        with noting(faults):
            self.target, self.target_read = self._read_target(classify), True
        for key in self.keys:
            with noting(faults):
                self.columns[key] = self._read_feature(key)
        for role, key in self.extra_keys.items():
            with noting(faults):
                self.extras[role] = read_extra(self._reader, key, role)
        if self.owner_key is not None:
            self.owner = self._reader.categories(self.owner_key, literal=True)
            if self.roles.site_intercepts or self.owner_key in self.insisted:
                self.columns[self.owner_key] = self.owner
        elif self.roles.site_intercepts:
            if SITE_COLUMN in self.keys:
                faults.append(
                    ValueError(
                        f"--site-intercepts adds a column 'site', which {self.table.source} has; --drop it"
                    )
                )
            self.table.names.setdefault(SITE_COLUMN, SITE_COLUMN)
            level = {text_key(self.name, self.roles.match_case): self.name}
            self.columns[SITE_COLUMN] = Column(np.zeros(len(self.table.rows)), level)

    def choose_rows(self) -> None:
        """Narrow `kept` to the rows that `--missing` allows."""
        needed = {self.target_key: self.target} | {self.extra_keys[r]: c for r, c in self.extras.items()}
        if self.owner is not None and self.owner_key is not None:
            needed[self.owner_key] = self.owner
        self.kept = complete_rows(self.table, needed, self.columns, self.roles.missing)

    def parts(self) -> list[SiteRows]:
        """The `kept` rows of each site in this file, in the order of the agents."""
        if self.owner is None:
            return [SiteRows(self.name, self, self.kept)]
        owners, levels = self.owner.values[self.kept], self.owner.levels or {}
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(len(levels) + 1))
        rows = dict(zip(levels.values(), np.split(self.kept[order], starts[1:]), strict=False))
        names = in_order({key: name for key, name in levels.items() if len(rows[name])})
        return [SiteRows(name, self, rows[name]) for name in names]

    def describe(self) -> dict[str, Any]:
        """What the sites need of each other to agree on the features: the names of columns and categories."""
        block, indices = self.table.indexed, None
        if block is not None:
            indices = [
                int(self.table.indexed_as == "libsvm" and not (block.indices == 0).any()),
                block.shape[1],
            ]
        return {
            "source": self.table.source,
            "names": self.table.names,
            "former_names": self.former_names,
            "columns": {key: self._describe(key, column) for key, column in self.columns.items()},
            "unread": [key for key in self.keys if key not in self.columns],
            "classes": self._describe(self.target_key, self.target) | {"filled": None},
            "indices": indices,
            "indexed_as": self.table.indexed_as,
        }

    def _describe(self, key: str, column: Column) -> dict[str, Any]:
        least, levels = self.roles.min_count, None
        if column.levels is not None:
            counts = column.counts(self.kept)
            levels = {
                k: name for k, name in sorted(column.levels.items()) if counts.get(name, 0) >= max(least, 1)
            }
        filled = int(np.count_nonzero(~np.isnan(column.values)[self.kept]))
        return {
            "levels": levels,
            "filled": len(self.kept) if filled and least > 1 else filled,
            "unit": column.unit,
            "order": column.order and {level: column.order[level] for level in levels or ()},
            "dashes": column.dashes >= max(least, 1),
            "label_hint": self._reader.label_hint(key) if key in self.table.cells else "",
        }

    def _read_feature(self, key: str) -> Column:
        insisted, name = key in self.insisted, self.table.names[key]
        column = self._categories(key) if insisted else self._reader.read(key)
        if column.levels:  # Before any name is sent: an identifier's values are not for other sites.
            filled = int((column.values >= 0).sum())
            check_categories(
                f"{self.table.source}, column {name!r}", name, len(column.levels), filled, insisted
            )
        return column

    def _categories(self, key: str) -> Column:
        """For `--categorical`. NA may be a country; but among numbers, `--missing` takes it as missing."""
        column = self._reader.categories(key, literal=True)
        shown = list((column.levels or {}).values())
        signs = are_signs(shown)
        if words := [level for level in shown if is_missing(level) and not (signs and is_dash(level))]:
            if self.roles.missing != "refuse" and all(is_number(level) or level in words for level in shown):
                return self._reader.categories(key)
            name = self.table.names[key]
            self.warnings.append(
                f"{self.table.source}: column {name!r} is --categorical, "
                f"so {listed(words)} count as categories; "
                f"if they mean missing, pass --na-values {name + '=' + ','.join(words)!r}"
            )
        return column

    def _read_target(self, classify: bool) -> Column:
        key, name = self.target_key, self.table.names[self.target_key]
        insisted = key in self.insisted
        if not classify:
            column = self._reader.read(key)
            if column.levels:
                first = int(np.argmax(column.values >= 0))
                problem = (
                    "is text, but this model predicts numbers; pass --model logistic, or another --target"
                ) + self._reader.label_hint(key)
                raise CellError(self.table.where(first, key), self.table.text(key)[first], problem)
            if insisted:
                self.table.notes.append(
                    f"--categorical {name!r} has no effect, since this model predicts numbers"
                )
            return column
        column = self._categories(key) if insisted else self._reader.categories(key)
        shown = list((column.levels or {}).values())
        fractions = len(shown) > 2 and any(re.fullmatch(r"-?\d+[.,]\d+", level) for level in shown)
        if len(shown) > 1000 or (
            not insisted and (fractions or len(shown) >= max(30, 0.5 * len(column.values)))
        ):
            raise ValueError(
                f"{self.table.source}: the target {name!r} has {len(shown):,} different values and does not "
                "look like classes; pass --model least-squares, another --target, or (for up to 1,000 "
                f"classes) --categorical {name!r}"
            )
        return column

    def _keys(self, words: tuple[str, ...]) -> set[str]:
        return set(map(name_key, listed_names(words, self.table.names)))

    def _find_roles(self) -> tuple[str | None, dict[str, str], str]:
        """The keys of the agent column, of the extras and of the target."""
        table, roles = self.table, self.roles
        given = {"target": roles.target, "agent-column": roles.agent_column, **roles.extras}
        dropped, found = self._keys(roles.drop), dict[str, str]()
        faults: list[Exception] = []
        for role, name in given.items():
            with noting(faults):
                if name is not None:
                    key = table.find(name, f"--{role}")
                    clash = [other for other, taken in found.items() if taken == key]
                    if clash and {role, clash[0]} != {"exposure", "weights"}:
                        raise ValueError(f"--{clash[0]} {name!r} is also given to --{role}")
                    if role == "target" and key in dropped:
                        raise ValueError(f"--target {name!r} is also given to --drop")
                    found[role] = key
        raise_all(faults)
        free = [key for key in table.names if key not in dropped and key not in found.values()]
        target = found.pop("target", None) or self._likely_target(free)
        return found.pop("agent-column", None), found, target

    def _likely_target(self, keys: list[str]) -> str:
        if not keys:
            raise ValueError(f"{self.table.source} has no column left to predict")
        likely = [self.table.target] if self.table.target in keys else [k for k in keys if k in _TARGET_NAMES]
        if len(likely) == 1:
            return str(likely[0])
        self.table.notes.append(
            f"the target is the last column, {self.table.names[keys[-1]]!r}; --target chooses another"
        )
        return keys[-1]
