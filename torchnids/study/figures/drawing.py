"""What the plots share: their formats, and the user's words for what they show."""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torchnids.files.table import name_key
from torchnids.study.tables.site_table import SITE_COLUMN

FORMATS: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
"""With the metadata to leave out, so that the same fit gives the same file."""
_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "torchnids", "pdf.fonttype": 42}
"""Text stays text, which an editor can change."""


@dataclass(frozen=True)
class Labels:
    """`texts` are by the name of a column, a category (`sex=M`), a class or a site."""

    texts: Mapping[str, str] = field(default_factory=dict)
    with_categories: Collection[str] = ()
    """The columns whose terms are called `column=category`."""
    title: str | None = None
    axis: str | None = None

    def of(self, name: str, otherwise: str | None = None) -> str:
        alike = (text for key, text in self.texts.items() if name_key(key) == name_key(name))
        return self.texts.get(name) or next(alike, name if otherwise is None else otherwise)

    def of_term(self, term: str, against: str | None = None) -> str:
        column = max(
            (name for name in self.with_categories if term.startswith(f"{name}=")), key=len, default=""
        )
        if not column:
            return self.of(term)
        categories = [term[len(column) + 1 :], *([against] if against else [])]
        compared = " vs ".join(self._of_category(column, category) for category in categories)
        return f"{label}: {compared}" if (label := self.of(column, "")) else f"{column}={compared}"

    def _of_category(self, column: str, category: str) -> str:
        """A site's intercept is called as the site is."""
        return self.of(f"{column}={category}", self.of(category) if column == SITE_COLUMN else category)


@contextmanager
def drawing() -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def saved(figure: Any, form: str, dpi: int = 110) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=form, dpi=dpi, metadata=FORMATS[form])
    return picture.getvalue()


def printable(name: str, longest: int = 60) -> str:
    """A long name loses its middle, since its end may be all that tells it from the next."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= longest else f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"
