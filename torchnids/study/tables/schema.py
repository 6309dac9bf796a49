"""Which features a model has, and turning a file's columns into them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from torchnids.files.table import MAX_FEATURES, name_key, text_key
from torchnids.study.tables.category_codes import are_codes, as_whole, twin_of
from torchnids.study.tables.cleaning_rules import Rule
from torchnids.study.tables.columns import Column

_DENSE_UP_TO = 200
_BLOCK_ROWS = 4096

Rows = tuple[Mapping[str, Column], Any, np.ndarray]
"""A file's columns by key, its sparse block if it has one, and which of its rows are meant."""


@dataclass
class Schema:
    """The features in order: each of `columns`, a category a feature, and then the numbered `indices`."""

    target: str
    classes: list[str] | None
    columns: dict[str, list[str] | None]
    """Each column's categories, or None for numbers."""
    indices: range = range(0)
    indexed_as: str | None = None
    match_case: bool = False
    extras: dict[str, str] = field(default_factory=dict)
    """The column for each of `EXTRA_ROLES` that is in use."""
    site_column: str | None = None
    """The one of `columns` that holds each row's site."""
    rules: tuple[Rule, ...] = ()
    agent_column: str | None = None
    names: list[str] | None = None
    """How the files were cleaned, which column told the sites apart, and the `--names` of their columns."""
    codes_are_text: bool = True
    """False in a model that was fitted when 038.9 and 38.9 were one category."""

    @property
    def needs_version_2(self) -> bool:
        """Whether a reader of the first format of model.json would predict wrongly."""
        codes = any(are_codes(found) for found in self.columns.values() if found)
        return bool({"offset", "exposure"} & set(self.extras) or self.site_column or self.rules or codes)

    @property
    def event(self) -> str | None:
        """Of two classes, the one whose odds or hazard a model gives."""
        return self.classes[1] if self.classes and len(self.classes) == 2 else None

    def stored(self) -> dict[str, Any]:
        """This part of model.json."""
        indices = {"format": self.indexed_as, "start": self.indices.start, "stop": self.indices.stop}
        optional = {
            "extras": self.extras,
            "site_column": self.site_column,
            "rules": [asdict(rule) for rule in self.rules],
            "agent_column": self.agent_column if any(rule.site for rule in self.rules) else None,
            "names": self.names,
            "codes_are_text": self.codes_are_text,
        }
        return {
            "target": self.target,
            "classes": self.classes,
            "columns": [{"name": name, "categories": found} for name, found in self.columns.items()],
            "indices": indices if self.indexed_as else None,
            "match_case": self.match_case,
        } | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Schema:
        """Raises KeyError, TypeError or ValueError if `stored` is damaged."""
        columns = {column["name"]: column["categories"] for column in stored["columns"]}
        extras, classes = dict(stored.get("extras", {})), stored["classes"]
        single = [stored["target"], stored.get("agent_column", ""), *extras.values()]
        for names in [single, list(columns), classes, stored.get("names"), *columns.values()]:
            if names is not None and not (isinstance(names, list) and all(isinstance(n, str) for n in names)):
                raise ValueError(f"names must be lists of text, got {names!r}")
        schema = cls(stored["target"], classes, columns, match_case=bool(stored["match_case"]), extras=extras)
        schema.rules = tuple(Rule(**rule) for rule in stored.get("rules", ()))
        schema.site_column, schema.agent_column = stored.get("site_column"), stored.get("agent_column")
        schema.names, schema.codes_are_text = stored.get("names"), stored.get("codes_are_text") is True
        if schema.site_column is not None and not columns.get(schema.site_column):
            raise ValueError(f"site_column {schema.site_column!r} is no column of categories")
        if (indices := stored["indices"]) is not None:
            schema.indices, schema.indexed_as = range(indices["start"], indices["stop"]), indices["format"]
            if indices["start"] not in (0, 1) or indices["stop"] > MAX_FEATURES + 1:
                raise ValueError(f"indices {indices!r}")
        return schema

    @property
    def spans(self) -> dict[str, range]:
        """Where each named column's features stand."""
        spans, start = {}, 0
        for name, categories in self.columns.items():
            spans[name] = range(start, start + (1 if categories is None else len(categories)))
            start = spans[name].stop
        return spans

    @property
    def width(self) -> int:
        return sum(map(len, self.spans.values())) + len(self.indices)

    @property
    def features(self) -> list[str]:
        names = []
        for name, categories in self.columns.items():
            names += [name] if categories is None else [f"{name}={category}" for category in categories]
        return names + [str(index) for index in self.indices]

    def places(self, column: Column, categories: list[str]) -> np.ndarray:
        """Each row's place in `categories`; NaN where its cell is missing or is none of them."""
        known = {text_key(category, self.match_case): place for place, category in enumerate(categories)}
        whole = [as_whole(level) for level in known]
        by_value = {
            number: place for place, number in enumerate(whole) if number and whole.count(number) == 1
        }
        known = {twin: place for level, place in known.items() if (twin := twin_of(level))} | known
        levels = column.levels or ()
        places = np.array(
            [*(known.get(key, by_value.get(as_whole(key) or "", np.nan)) for key in levels), np.nan]
        )
        return places[np.nan_to_num(column.values, nan=-1).astype(np.int64)]

    def encode(self, files: Sequence[Rows]) -> Any:
        """The feature matrix, with NaN for what is missing. It is CSR if it is mostly zeros by design."""
        if self.indexed_as is not None or self.width > max(_DENSE_UP_TO, 5 * len(self.columns)):
            from scipy.sparse import vstack

            return vstack([self._encode_sparse(*file) for file in files], format="csr")
        matrix, start = np.empty((sum(len(rows) for _, _, rows in files), self.width)), 0
        spans = self.spans
        for columns, _, rows in files:
            sources = [(spans[name], *self._source(name, columns)) for name in self.columns]
            for chosen in np.split(
                rows, range(_BLOCK_ROWS, len(rows), _BLOCK_ROWS)
            ):  # These stay in the cache.
                block, start = matrix[start : start + len(chosen)], start + len(chosen)
                for span, values, codes in sources:
                    block[:, span.start : span.stop] = (
                        values[chosen, None] if codes is None else codes[values[chosen]]
                    )
        return matrix

    def _encode_sparse(self, columns: Mapping[str, Column], indexed: Any, rows: np.ndarray) -> Any:
        from scipy.sparse import csr_array, hstack

        blocks = []
        for name in self.columns:
            values, codes = self._source(name, columns)
            blocks.append(csr_array(values[rows, None]) if codes is None else csr_array(codes)[values[rows]])
        if self.indices:
            block = indexed[rows]
            block.resize(len(rows), self.indices.stop)
            blocks.append(block[:, self.indices.start :])
        return hstack(blocks, format="csr")

    def _source(self, name: str, columns: Mapping[str, Column]) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's number; or its place in a table of features, whose last line is for a missing cell."""
        column, categories = columns[name_key(name)], self.columns[name]
        if categories is None:
            return column.values, None
        codes = np.vstack([np.eye(len(categories)), np.full(len(categories), np.nan)])
        return np.nan_to_num(self.places(column, categories), nan=len(categories)).astype(np.int32), codes
