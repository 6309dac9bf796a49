"""Reading files as `fit` does, without fitting."""

from functools import partial

from torchnids.files.formats import read_table
from torchnids.files.table import ReadingOptions
from torchnids.study.gate import Gate
from torchnids.study.rows.splitting import Split
from torchnids.study.rows.training_rows import read_rows
from torchnids.study.tables.all_sites import Sources
from torchnids.study.tables.cleaning_rules import parse_rules
from torchnids.study.tables.site_table import Roles


def load(*paths, reading=None, rules=(), **roles):
    """Several files are a site each. `rules` are pairs of a flag and its word."""
    readers = [partial(read_table, path, ReadingOptions(**reading or {})) for path in paths]
    parsed = tuple(rule for flag, word in rules for rule in parse_rules(flag, word))
    names = [path.stem for path in paths] if len(paths) > 1 else None
    return read_rows(Sources(readers, Roles(rules=parsed, **roles), names), Split(0, agents=1), Gate())
