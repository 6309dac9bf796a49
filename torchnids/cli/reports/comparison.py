"""The table that `check` prints: each site beside the others."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Mapping
from typing import Any

from torchnids.files.table import text_key
from torchnids.study.checks.profile import Profile
from torchnids.study.checks.whole_files import CheckReport
from torchnids.study.tables.category_codes import as_whole, union
from torchnids.study.tables.category_order import in_order

_MOST_CATEGORIES = 12
_LONGEST_LABEL = 30


def summarise_sites(report: CheckReport) -> list[dict[str, Any]]:
    """One JSON-able object for each site. A count that `--min-count` withholds is None."""
    sites: dict[str, dict[str, Any]] = {
        name: {"name": name, "rows": rows, "events": None, "event": None, "columns": {}}
        for name, rows in report.rows.items()
    }
    for profiles in report.findings.profiles.values():
        first = next(iter(profiles.values()))
        counted = first.role == "target" and all(p.kind != "many" and not p.codes for p in profiles.values())
        levels = union([{text_key(value): value for value in p.counts} for p in profiles.values()])
        for name, profile in profiles.items():
            column = sites[name]["columns"][first.name] = _column(profile, counted)
            if counted and len(levels) == 2:
                event = _as_in_fit(levels, report.categories.get(first.name))[1]
                events = _count(column, event) if not profile.blurred else None
                sites[name] |= {"event": f"{first.name} = {event}", "events": events}
    return list(sites.values())


def side_by_side(sites: list[dict[str, Any]], orders: Mapping[str, list[str] | None]) -> list[str]:
    """The lines of the table, which is cut into several if the sites do not fit the terminal."""
    if not sites:
        return []
    labels, *columns = zip(*_rows(sites, orders), strict=True)
    labels = tuple(
        label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 3] + "..." for label in labels
    )
    margin = [label.ljust(max(map(len, labels))) for label in labels]
    lines: list[str] = []
    table = margin
    for column in columns:
        width = max(map(len, column)) + 3
        if table is not margin and len(table[0]) + width > max(shutil.get_terminal_size().columns, 120):
            lines, table = [*lines, *table, ""], margin
        table = [line + cell.rjust(width) for line, cell in zip(table, column, strict=True)]
    return [line.rstrip() for line in [*lines, *table, ""]]


def _as_in_fit(levels: Mapping[str, str], order: list[str] | None) -> list[str]:
    places = {text_key(category): place for place, category in enumerate(order or ())}
    if not levels.keys() <= places.keys():
        return in_order(levels)
    return [levels[key] for key in sorted(levels, key=places.__getitem__)]


def _column(profile: Profile, counted: bool) -> dict[str, Any]:
    column: dict[str, Any] = {"missing": profile.missing}
    if profile.kind == "categories" or counted:
        counts = dict.fromkeys(profile.counts) if profile.blurred else profile.counts
        return column | {"categories": counts, "withheld": profile.partial}
    ends = [*(profile.span or ()), *profile.codes]
    exact = bool(profile.extremes) or (profile.kind == "few" and not profile.partial)
    return column | {"range": profile.extremes or ([min(ends), max(ends)] if ends else None), "exact": exact}


def _rows(sites: list[dict[str, Any]], orders: Mapping[str, list[str] | None]) -> Iterator[list[str]]:
    yield ["", *(site["name"] for site in sites)]
    yield ["rows", *(f"{site['rows']:,}" for site in sites)]
    if event := next((site["event"] for site in sites if site["event"]), None):
        yield [f"events ({event})", *(_number(site["events"]) if site["event"] else "-" for site in sites)]
    for name in dict.fromkeys(name for site in sites for name in site["columns"]):
        columns = [site["columns"].get(name) for site in sites]
        yield [name, *map(_range, columns)]
        found = [column["categories"] for column in columns if column and "categories" in column]
        levels = union([{text_key(value): value for value in counts} for counts in found])
        categories = _as_in_fit(levels, orders.get(name))
        for category in categories[:_MOST_CATEGORIES]:
            yield [f"  {category}", *(_category(column, category) for column in columns)]
        if len(categories) > _MOST_CATEGORIES:
            yield [f"  and {len(categories) - _MOST_CATEGORIES:,} more", *[""] * len(sites)]
        if any(column and column.get("withheld") for column in columns):
            yield [
                "  (rare ones)",
                *("withheld" * bool(column and column.get("withheld")) for column in columns),
            ]
        if any(column and column["missing"] != 0 for column in columns):
            yield [
                "  (missing)",
                *(_number(column["missing"], "few") if column else "" for column in columns),
            ]


def _range(column: dict[str, Any] | None) -> str:
    if column is None or "range" not in column:
        return "not read" if column is None else ""
    if column["range"] is None:
        return "-"
    low, high = (_short(end, column["exact"]) for end in column["range"])
    return "about " * (not column["exact"]) + (low if low == high else f"{low} to {high}")


def _short(value: float, exact: bool) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.{4 if exact else 3}g}"


def _category(column: dict[str, Any] | None, category: str) -> str:
    if column is None or "categories" not in column:
        return ""
    count = _count(column, category)
    return "-" if count == 0 else _number(count, "some")


def _count(column: dict[str, Any], category: str) -> int | None:
    counts = {text_key(name): count for name, count in column["categories"].items()}
    wholes = {as_whole(name): count for name, count in counts.items() if as_whole(name)}
    exact = column["categories"].get(category, counts.get(text_key(category), 0))
    return exact if exact != 0 else wholes.get(as_whole(category), 0)


def _number(count: int | None, hidden: str = "withheld") -> str:
    return hidden if count is None else f"{count:,}"
