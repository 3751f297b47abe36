"""Logs of the defects found, from the files that teams have to one row for each module and period."""

from reliagym.inputs.logs.log import Log
from reliagym.inputs.logs.options import LogOptions, Period
from reliagym.inputs.logs.reading import read_log
from reliagym.inputs.tables.dates import DateOrder

__all__ = ["DateOrder", "Log", "LogOptions", "Period", "read_log"]
