"""What a user can say about a log that its headings do not."""

import datetime
from dataclasses import dataclass
from typing import Literal

Period = Literal["day", "week", "month"]
DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """How to read a log. Whatever is left out is taken from the file.

    Attributes:
        period: Count dated rows by "day", "week" or "month". Bug reports are counted by week unless this says
            otherwise. For failure times it is a number, the length of a period in the file's unit of time.
        module_column: The heading of the modules' names.
        found_column: The heading of the counts of defects found.
        date_column: The heading of the dates, or of the periods' numbers.
        effort_column: The heading of each row's effort.
        sheet: The name of the workbook's sheet to read.
        label_prefix: A report's labels that begin with this text name its modules, as "area:" does in "area: cart".
        keep_all: Also count duplicates, invalid reports and reports that are not bugs.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        cumulative: Whether the counts are running totals.
        until: The last day that the log covers, so that the quiet periods after the last find count too.
    """

    period: Period | float | None = None
    module_column: str | None = None
    found_column: str | None = None
    date_column: str | None = None
    effort_column: str | None = None
    sheet: str | None = None
    label_prefix: str | None = None
    keep_all: bool = False
    date_order: DateOrder | None = None
    cumulative: bool | None = None
    until: str | datetime.date | None = None
