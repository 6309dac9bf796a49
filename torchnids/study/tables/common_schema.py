"""One schema for all sites, from what each says of its columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torchnids.files.faults import noting, raise_all
from torchnids.files.table import MAX_FEATURES, listed, listed_names, name_key, nearest
from torchnids.study.tables.category_codes import union
from torchnids.study.tables.category_order import are_signs, in_order, merge_orders
from torchnids.study.tables.cleaning_rules import EVERY_COLUMN
from torchnids.study.tables.columns import check_categories
from torchnids.study.tables.event import with_event_last
from torchnids.study.tables.schema import Schema
from torchnids.study.tables.site_table import SITE_COLUMN, Roles


def pool_schema(sites: list[dict[str, Any]], target: str, roles: Roles) -> tuple[Schema, list[str]]:
    """The schema and notes, from each `SiteTable.describe()`. Columns keep the first site's order."""
    names = {key: name for site in reversed(sites) for key, name in site["names"].items()}
    if len({site["source"] for site in sites}) < len(sites):  # Sites on different machines may share a path.
        sites = [site | {"source": f"{site['source']} (agent {agent})"} for agent, site in enumerate(sites)]
    first, notes = sites[0], list(_overruled_flags(names, roles))
    faults: list[Exception] = [*_unknown_columns(sites, names, roles), *_unlike_files(sites, names)]
    insisted = {*map(name_key, listed_names(roles.categorical, names))}
    site_key = name_key(roles.agent_column or SITE_COLUMN) if roles.site_intercepts else None
    columns = {}
    for key in first["columns"]:
        views = {site["source"]: site["columns"][key] for site in sites if key in site["columns"]}
        with noting(faults):
            columns[names[key]] = _pool_column(names[key], views, key in insisted or key == site_key, notes)
        if len({view["unit"] for view in views.values() if view["filled"]}) > 1:
            notes.append(
                f"only some sites mark column {names[key]!r} with a unit; check that all use the same"
            )
    classes = None
    found = {site["source"]: site["classes"] for site in sites if site["classes"]["levels"] is not None}
    if found:
        with noting(faults):
            if classes := _pool_categories(names[target], found, notes):
                classes, remarks = with_event_last(classes, names[target], roles)
                notes += remarks
        if classes and len(classes) == 1:
            faults.append(
                ValueError(f"the target {names[target]!r} has one class only, {classes[0]!r}; check --target")
            )
    raise_all(faults)
    schema = Schema(names[target], classes, columns, range(0), first["indexed_as"], roles.match_case)
    schema.extras = {role: name for role, name in roles.extras.items() if role != "cluster"}
    schema.site_column = site_key and names[site_key]
    schema.rules, schema.agent_column = roles.rules, roles.agent_column
    if first["indices"] is not None:
        schema.indices = range(min(s["indices"][0] for s in sites), max(s["indices"][1] for s in sites))
    if not 0 < schema.width <= MAX_FEATURES + 1 and not any(site["unread"] for site in sites):
        raise ValueError(
            f"the columns make {schema.width:,} features; there must be from 1 to {MAX_FEATURES:,}"
        )
    return schema, notes


def _unknown_columns(
    sites: list[dict[str, Any]], names: dict[str, str], roles: Roles
) -> Iterator[ValueError]:
    former = {key: name for site in sites for key, name in site["former_names"].items()}
    lists = {"drop": roles.drop, "categorical": roles.categorical, "keep": roles.keep}
    given = [(flag, name) for flag, words in lists.items() for name in listed_names(words, names)]
    for flag, name in given + [(rule.flag, rule.column) for rule in roles.rules if rule.column]:
        known = former | names if flag == "rename" else names
        if name_key(name) not in known and (flag, name) != ("ignore-labels", EVERY_COLUMN):
            yield ValueError(f"there is no column {name!r} for --{flag}; {nearest(name, known.values())}")


def _overruled_flags(names: dict[str, str], roles: Roles) -> Iterator[str]:
    dropped, kept = ({*map(name_key, listed_names(words, names))} for words in (roles.drop, roles.keep))
    roled = {name_key(name) for name in (roles.target, roles.agent_column, *roles.extras.values()) if name}
    given = [("keep", name) for name in listed_names(roles.keep, names)]
    given += [("categorical", name) for name in listed_names(roles.categorical, names)]
    changes = [rule for rule in roles.rules if rule.flag != "rename" and rule.column != EVERY_COLUMN]
    given += [(rule.flag, rule.column) for rule in changes if rule.column]
    extras = {name_key(name): role for role, name in roles.extras.items()}
    for flag, name in dict.fromkeys(given):
        key = name_key(name)
        if flag == "categorical" and key in extras:
            yield f"--categorical has no effect on {name!r}, which is the --{extras[key]}"
        elif key not in roled and (key in dropped or (kept and roles.target and key not in kept)):
            cause = "--drop" if key in dropped else "--keep"
            yield f"--{flag} has no effect on {name!r}, which {cause} leaves out"


def _unlike_files(sites: list[dict[str, Any]], names: dict[str, str]) -> Iterator[ValueError]:
    first = sites[0]
    for site in sites[1:]:
        if site["indexed_as"] != first["indexed_as"]:
            yield ValueError(
                f"{first['source']} and {site['source']} do not number their features alike; save all sites "
                "as LIBSVM, all as sparse .npz, or all with named columns"
            )
            continue
        for has, lacks in [(first, site), (site, first)]:
            if absent := [
                names[k] for k in has["columns"] if k not in lacks["columns"] and k not in lacks["unread"]
            ]:
                yield ValueError(
                    f"{lacks['source']} lacks {listed(absent)}, which {has['source']} has; add the column or "
                    f"--rename it, or leave it out everywhere with --drop {absent[0]!r}"
                )


def _pool_column(
    name: str, everywhere: dict[str, dict[str, Any]], insisted: bool, notes: list[str]
) -> list[str] | None:
    views = {source: view for source, view in everywhere.items() if view["filled"]}
    if not views:
        raise ValueError(f"column {name!r} has no values at all; leave it out with --drop {name!r}")
    text = [source for source, view in views.items() if view["levels"] is not None]
    if not text:
        if len(units := {view["unit"] for view in views.values()} - {""}) > 1:
            raise ValueError(
                f"the sites give column {name!r} in different units, {listed(sorted(units))}; see --scale"
            )
        return None
    if numeric := [source for source in views if source not in text]:
        raise ValueError(
            f"column {name!r} holds numbers in {numeric[0]} but text in {text[0]}; --recode one, or pass "
            f"--categorical {name!r} or --drop {name!r}{views[text[0]]['label_hint']}"
        )
    categories = _pool_categories(name, everywhere, notes)
    rows = sum(view["filled"] for view in views.values())
    check_categories(f"column {name!r}, over all sites,", name, len(categories), rows, insisted)
    return categories


def _pool_categories(name: str, views: dict[str, dict[str, Any]], notes: list[str]) -> list[str]:
    levels = union([view["levels"] or {} for view in views.values()])
    if are_signs(levels) and (dashed := [source for source, view in views.items() if view["dashes"]]):
        raise ValueError(
            f"column {name!r} has dashes but no plus sign in {dashed[0]}, so they may mean negative or "
            f"missing there; pass --categorical {name!r} for the first, or --na-values for the second"
        )
    orders = [view["order"] for view in views.values() if view["order"]]
    if (merged := merge_orders(levels, orders)) is None:
        notes.append(f"the sites order the categories of {name!r} in different ways, so they are sorted")
        return in_order(levels)
    if orders and (strays := [shown for key, shown in levels.items() if not any(key in o for o in orders)]):
        notes.append(f"no file gives {listed(strays)} a place in the order of {name!r}, so they come last")
    return merged
