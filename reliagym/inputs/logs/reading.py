"""Test logs: one row for each test run or period, in order."""

import os

from reliagym.inputs.logs.log import Log
from reliagym.inputs.logs.options import LogOptions
from reliagym.inputs.tables.reader import Layout, read_table
from reliagym.inputs.tables.text import note
from reliagym.inputs.tables.totals import without_totals
from reliagym.model import limits
from reliagym.support.errors import show
from reliagym.support.output import StrPath

_HEADINGS = {
    "name": ["module", "module_name"],
    "found": ["found", "defects_found"],
    "removed": ["removed", "defects_removed"],
}
_LOG = Layout("a log", _HEADINGS, [["name"], ["found"]])


def read_log(path: StrPath, options: LogOptions | None = None) -> Log:
    """A table with the columns `module`, `found` and perhaps `removed`. Other columns are ignored."""
    path = os.fspath(path)
    table = without_totals(read_table(path, _LOG), ["found"])
    names, module = table.names()
    spellings: dict[str, str] = {}
    for name in names:
        if (other := spellings.setdefault("".join(name.casefold().split()), name)) != name:
            note(
                path,
                f"{show(other)} and {show(name)} are read as two modules; if they are one, spell them alike",
            )
            break
    found = table.counts("found", limits.DEFECTS)
    removed = table.counts("removed", limits.DEFECTS) if "removed" in table.columns else None
    return Log(path, names, module, found, removed, table.rows)
