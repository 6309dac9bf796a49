"""Bringing a file to the names, codes and units that the sites have agreed on."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from torchnids.files.cells import Cells, Spelling
from torchnids.files.faults import CellError, noting
from torchnids.files.numbers import is_missing, is_number
from torchnids.files.table import Table, cell_text, name_key, text_key
from torchnids.study.tables.category_codes import as_number, as_whole, twin_of
from torchnids.study.tables.cleaning_rules import EVERY_COLUMN, Rule
from torchnids.study.tables.columns import ColumnReader
from torchnids.study.tables.decimal_marks import DecimalMarks


@dataclass
class Cleaner:
    """Changes one table in place. A site's own rules come before those for all sites."""

    table: Table
    site: str | None
    """The site of the whole file, if it has one."""
    owner_key: str | None = None
    """Otherwise, the column that names each row's site."""
    categorical: Container[str] = ()
    """The keys of the columns whose cells are codes, not numbers."""
    left_out: Container[str] = ()
    """The keys of the columns that are not read, and so say nothing about the decimal mark."""
    match_case: bool = False
    used: set[Rule] = field(default_factory=set)

    def rename(self, rules: Sequence[Rule]) -> None:
        table = self.table
        for site in (self.site, None) if self.site else (None,):
            renames = {name_key(r.column or ""): r for r in _of(rules, site, "rename")}
            self.used |= {rule for key, rule in renames.items() if key in table.names}
            names = {key: renames[key].new if key in renames else name for key, name in table.names.items()}
            keys = {key: name_key(name) if key in renames else key for key, name in names.items()}
            if len(set(keys.values())) < len(keys):
                raise ValueError(f"--rename gives two columns of {table.source} one name; choose another")
            table.names = {keys[key]: name for key, name in names.items()}
            for part in ("cells", "spellings", "marks", "unreadable"):
                setattr(table, part, {keys[key]: value for key, value in getattr(table, part).items()})
            table.target = keys.get(table.target or "")

    def change_values(self, rules: Sequence[Rule]) -> None:
        scopes: list[tuple[str | None, np.ndarray | None]] = [(self.site, None)] if self.site else []
        if self.owner_key is not None and any(rule.site for rule in rules):
            owners = self.table.text(self.owner_key)
            for name in dict.fromkeys(name_key(rule.site) for rule in rules if rule.site):
                named = [name in (name_key(text), as_whole(text)) for text in map(cell_text, owners.distinct)]
                if any(named):
                    scopes.append((name, owners.spread(named) > 0))
        scopes.append((None, None))
        for site, rows in scopes:
            for rule in _of(rules, site, "ignore-labels"):
                self._drop_labels(rule, rows)
        for site, rows in scopes:
            for flag in ("na-values", "recode"):
                chosen, marks = _of(rules, site, flag), DecimalMarks(self.table, self._in_use())
                for key in self.table.names if chosen else ():
                    everywhere = key != self.owner_key
                    if own := [r for r in chosen if (name_key(r.column) == key if r.column else everywhere)]:
                        self._replace(key, own, rows, marks)
            for rule in _of(rules, site, "scale"):
                with noting(self.table.faults):
                    self._scale(rule, rows)

    def _drop_labels(self, rule: Rule, rows: np.ndarray | None) -> None:
        for key, cells in self.table.cells.items():
            meant = rule.column == EVERY_COLUMN or name_key(rule.column or "") == key
            if meant and isinstance(cells, Cells) and cells.behind_labels:
                bare = cells.replaced(cells.behind_labels, rows)
                self.table.cells[key] = bare if bare.has_labels else Cells(bare.distinct, bare.codes)
                self.used.add(rule)

    def _replace(self, key: str, rules: list[Rule], rows: np.ndarray | None, marks: DecimalMarks) -> None:
        table, cells, parsed = self.table, self.table.cells[key], False
        if key in self.categorical:
            mark = table.decimal or marks.own(key) or "."
        else:
            try:
                mark, parsed = marks.of(key), marks.is_parsed(key)
            except CellError:  # Whoever reads the column says so, unless the rules remove the doubt.
                mark = "."
        if not (parsed and isinstance(cells, np.ndarray) and all(map(_blanks_a_plain_code, rules))):
            table.cells[key] = self._recoded(key, table.text(key), rules, rows, mark)
            table.spellings.pop(key, None)
            return
        table.cells[key] = self._without_codes(cells, rules, rows)
        if (old := table.spellings.get(key)) is not None:
            head = self._recoded(key, old.head, rules, None if rows is None else rows[: len(old.head)], mark)
            whole = cache(lambda: self._recoded(key, old.whole(), rules, rows, mark))
            table.spellings[key] = Spelling(old.mark, head, whole)

    def _in_use(self) -> list[str]:
        return [key for key in self.table.names if key not in self.left_out]

    def _without_codes(self, values: np.ndarray, rules: list[Rule], rows: np.ndarray | None) -> np.ndarray:
        for number, rule in _by_value(rules, as_number).items():
            found = (values == float(number)) & (True if rows is None else rows)
            if found.any():
                values = np.where(found, np.nan, values)
                self.used.add(rule)
        return values

    def _recoded(
        self, key: str, cells: Cells, rules: list[Rule], rows: np.ndarray | None, mark: str
    ) -> Cells:
        """A cell matches by its text; or by its value, if that is whole or the column holds no codes.

        A value label matches by the number behind it too.
        """
        codes = key in self.categorical
        value: Callable[[str, str], str | None] = (
            (lambda text, mark: as_whole(text.replace(mark, "."))) if codes else as_number
        )
        by_text = {text_key(rule.old, self.match_case): rule for rule in rules}
        by_value = _by_value(rules, value)
        present = np.bincount(
            cells.codes if rows is None else cells.codes[rows], minlength=len(cells.distinct)
        )
        changed = list(cells.distinct)
        for place in np.flatnonzero(present).tolist():
            cell = changed[place]
            text, own = cell_text(cell), mark if isinstance(cell, str) else "."
            rule = by_text.get(text_key(text, self.match_case)) or by_value.get(value(text, own) or "")
            if rule is None and cells.behind_labels and isinstance(cell, str) and not is_number(cell):
                behind = cell_text(cells.behind_labels[place])
                rule = by_text.get(text_key(behind, self.match_case)) or by_value.get(behind)
            if rule is not None:
                changed[place] = _new_cell(rule.new, codes)
                self.used.add(rule)
        return cells.replaced(changed, rows)

    def _scale(self, rule: Rule, rows: np.ndarray | None) -> None:
        table, key = self.table, name_key(rule.column or "")
        if key not in table.names:
            return
        self.used.add(rule)
        reader, (factor, shift) = ColumnReader(table, self._in_use()), rule.line()
        if key in self.categorical or (column := reader.read(key)).levels:
            hint = reader.label_hint(key)
            raise ValueError(f"{rule}: that column of {table.source} holds categories; see --recode{hint}")
        table.marks[key] = reader.marks.own(key)
        table.spellings.pop(key, None)
        with np.errstate(over="ignore"):  # The reader of the column refuses what is infinite.
            scaled = column.values * factor + shift
        table.cells[key] = scaled if rows is None else np.where(rows, scaled, column.values)


def check_rules(rules: Sequence[Rule], match_case: bool) -> None:
    """Refuse two rules that say different things of one cell or column."""
    seen: dict[tuple[str, ...], Rule] = {}
    for rule in rules:
        subject = (
            rule.flag,
            name_key(rule.site or ""),
            name_key(rule.column or ""),
            text_key(rule.old, match_case),
        )
        if (other := seen.setdefault(subject, rule)).new != rule.new:
            raise ValueError(f"{other} and {rule} contradict each other; keep one")


def _of(rules: Sequence[Rule], site: str | None, flag: str) -> list[Rule]:
    chosen = (r for r in rules if r.flag == flag and name_key(r.site or "") == name_key(site or ""))
    return list(dict.fromkeys(chosen))


def _by_value(rules: list[Rule], value: Callable[[str, str], str | None]) -> dict[str, Rule]:
    """The code 999.9 also finds what a float32 has made of it."""
    exact = {number: rule for rule in rules if (number := value(rule.old, "."))}
    return {twin: rule for number, rule in exact.items() if (twin := twin_of(number))} | exact


def _blanks_a_plain_code(rule: Rule) -> bool:
    """Whether an array's values are enough to apply the rule. They are not for inf, for 9,9 or for NA."""
    if rule.new or is_missing(rule.old):
        return False
    return not is_number(rule.old) or ("," not in rule.old and as_number(rule.old) is not None)


def _new_cell(text: str, code: bool) -> Any:
    """A number is put in as a float, which no decimal mark of the file can change."""
    if not text:
        return float("nan")
    return float(text) if not code and as_number(text) == text else text
