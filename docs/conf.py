"""Builds the manual as a site, by `make docs`. The pages stay plain Markdown, to read well on a git host."""

import contextlib
import io
import os
import re
from unittest import mock

import torchnids
from torchnids.cli import main

project = "torchnids"
release = torchnids.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
smartquotes = False
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = "torchnids"
html_show_copyright = False
html_copy_source = False


def sidebar(index: str) -> str:
    """A section for each heading of the index, with the pages that are listed under it."""
    sections = ""
    for section in index.split("\n## ")[1:]:
        pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\.md\)", section, re.MULTILINE))
        sections += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```\n"
    return sections


def help_of(*command: str) -> str:
    with (
        mock.patch.dict(os.environ, COLUMNS="90", NO_COLOR="1"),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        main([*command, "--help"])
    return printed.getvalue()


def commands() -> str:
    names = re.findall(r"\{(.*?)\}", help_of())[0].split(",")
    return "".join(f"\n## {name}\n\n```text\n{help_of(name)}```\n" for name in names)


def complete_page(app, name, source):
    if name == "index":
        source[0] += sidebar(source[0])
    elif name == "reference/commands":
        source[0] += commands()


def docstring_as_rst(app, kind, name, member, options, lines):
    """Docstrings are plain text: an indented paragraph is code, and |x| is an absolute value."""
    if kind == "module":
        lines.clear()  # These speak to the reader of the source.
    text = re.sub(r"[.:]\n\n(?= {4})", "::\n\n", "\n".join(lines))
    lines[:] = re.sub(r"(`[^`]*`)|([|*])", lambda found: found[1] or f"\\{found[2]}", text).split("\n")


def skip_member(app, kind, name, member, skip, options):
    """scikit-learn adds methods such as `set_fit_request` to each estimator."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def setup(app):
    app.connect("autodoc-skip-member", skip_member)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", docstring_as_rst, priority=400)  # Before napoleon's.
