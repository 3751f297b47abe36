"""A MkDocs hook that fills the reference pages from the code, so that they cannot fall behind it."""

import contextlib
import inspect
import io
import json

import reliagym as rg
from reliagym import cli


def api() -> str:
    names = sorted((*rg.__all__, *rg._NEED_EXTRAS), key=lambda name: (name[0].isupper(), name))
    names = [name for name in names if callable(getattr(rg, name))] + [f"plots.{name}" for name in rg.plots.__all__]
    return "\n".join(map(entry, names))


def entry(name: str) -> str:
    thing = getattr(rg.plots if "." in name else rg, name.rpartition(".")[2])
    home = f"{inspect.getmodule(thing).__name__}.{thing.__name__}"
    options = {"heading": f"rg.{name}", "toc_label": name, "show_root_full_path": False}
    return f"::: {home}\n    options: {json.dumps(options)}\n"


def commands() -> str:
    sections = []
    for name in cli.COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            cli.run([name, "--help"])
        sections.append(f"## reliagym {name}\n\n```text\n{printed.getvalue()}```\n")
    return "\n".join(sections)


def on_page_markdown(markdown: str, **context: object) -> str:
    for mark, make in (("<!-- api -->", api), ("<!-- commands -->", commands)):
        if mark in markdown:
            markdown = markdown.replace(mark, make())
    return markdown
