"""Which of a target's two values is the event. The models take the second class for it."""

from __future__ import annotations

import re

from torchnids.files.table import listed, name_key, text_key
from torchnids.study.tables.category_codes import as_whole
from torchnids.study.tables.category_order import in_order
from torchnids.study.tables.site_table import Roles


def names_censoring(target: str) -> bool:
    """Data sets differ on whether 1 in such a column is the event."""
    return bool(re.search(r"cnsr|censor|(^|[\W_])cens($|[\W_\d])", target.casefold()))


def with_event_last(classes: list[str], target: str, roles: Roles) -> tuple[list[str], list[str]]:
    """The classes, and notes on the choice."""
    event, notes = roles.event, []
    if event is None and len(classes) == 2 and classes != in_order({text_key(one): one for one in classes}):
        notes.append(f"{target!r} is ordered {listed(classes)}, so {classes[1]!r} is the event; see --event")
    if "time" in roles.extras:
        recoded = any(
            rule.flag == "recode" and name_key(rule.column or "") == name_key(target) and rule.old == "0"
            for rule in roles.rules
        )
        if event is None and name_key(target) == "cnsr" and "0" in classes and not recoded:
            event = "0"
            notes.append(f"in CDISC's {target!r}, 0 is the event and 1 is censored; --event 1 says otherwise")
        elif event is None and names_censoring(target):
            notes.append(
                f"{target!r} may mark the censored rows, yet {classes[-1]!r} in it is taken as the event; if "
                f"that means censored, pass --event {classes[0] if len(classes) > 1 else 0}"
            )
        if classes == [event or "1"] and classes[0] in ("0", "1"):  # No row is censored.
            classes = ["0", "1"]
    if event is None or (len(classes) > 2 and roles.event is None):
        return classes, notes
    chosen = [one for one in classes if _key(one, roles) == _key(event, roles)]
    if len(classes) > 2 or not chosen:
        raise ValueError(f"--event {event} must be one of two values, but {target!r} has {listed(classes)}")
    return [one for one in classes if one != chosen[0]] + chosen[:1], notes


def _key(value: str, roles: Roles) -> str:
    return as_whole(value) or text_key(value, roles.match_case)
