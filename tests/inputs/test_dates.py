from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reliagym.inputs.tables.dates import date_readings


def read(*cells, **options):
    readings = date_readings(cells, **options)
    return {order: [str(x).removesuffix("T00:00:00") for x in moments] for order, moments in readings.items()}


@pytest.mark.parametrize(
    ("expected", "cells"),
    [
        ("2025-02-28", "2025-02-28|2025/2/28|28.02.2025|2/28/25|28/02/25|20250228|45716|2025年2月28日|2025. 02. 28."),
        ("2025-02-28", "28 Feb 2025|Friday, February 28th, 2025|28-Feb-25|28/févr./25|Fri 28/02/2025|1740753600"),
        ("2025-02-28T14:40:00", "28/Feb/25 02:40 PM|28/Feb/25 14:40|2025-02-28T14:40:00Z|2/28/2025 2:40:00 p.m."),
        ("2025-02-28T14:40:00", "2025-02-28T14:40:00.000-0800|2025-02-28 14:40:00 PST|Fri Feb 28 14:40:00 UTC 2025"),
        ("2025-02-28T14:40:00", "28.02.2025 14.40|28. Februar 2025 14:40 Uhr|2025-02-28 14:40 Europe/Berlin"),
        ("2025-02-28T14:40:00", "Fri Feb 28 2025 14:40:00 GMT+0100 (CET)|2025-02-28T14:40+01:00[Europe/Paris]"),
        ("2025-04-01", "2025-Q2|Q2 2025|20250401090000"),
        ("2025-02-03T00:05:00", "03/Feb/25 12:05 AM|Feb 3, 2025 at 12:05am|2025-02-03T00:05+01:00"),
        ("2025-02-01", "2025-02|02/2025|02.2025|Feb 2025|February 2025"),
        ("2024-12-30", "2025-W01|2025W1|Week of 30 Dec 2024|2024-12-30/2025-01-05"),
        ("NaT", "|12|2025|Feb|28 Feb|Mon 14:02|Sprint 3|2025-02-30|31/31/2025|0025-02-28|1.5|1e999"),
    ],
)
def test_spellings(expected, cells):
    for cell in cells.split("|"):
        assert list(read(cell).values()) == [[expected]], cell


def test_a_column_is_read_as_a_whole():
    assert read("01/02/2025", "13/02/2025") == {"dmy": ["2025-02-01", "2025-02-13"]}
    assert read("01/02/25", "01/13/25") == {"mdy": ["2025-01-02", "2025-01-13"]}
    assert read("01/02/2025") == {"dmy": ["2025-02-01"], "mdy": ["2025-01-02"]}
    assert read("01/02/2025", order="mdy") == {"mdy": ["2025-01-02"]}
    assert read("25-01-06", "25-01-13").keys() == {"dmy", "ymd"}
    assert "NaT" in next(iter(read("13/02/2025", "02/14/2025").values()))


def test_the_heading_tells_weeks_from_months():
    assert [*read("2025-02", "Mar-25", unit="month").values()] == [["2025-02-01", "2025-03-01"]]
    assert [*read("2025-02", unit="week").values()] == [["2025-01-06"]]


@given(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), st.sampled_from(["%d/%b/%y %I:%M:%S %p", "%c"]))
def test_any_moment_is_read_back(moment, form):
    (moments,) = date_readings([moment.strftime(form), moment]).values()
    assert (moments == np.datetime64(moment, "s")).all()


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"0123456789-/.:, TW²", "Feb", "pm", "2025", "9" * 30, "nan", "inf"]), max_size=12))
def test_any_text_is_a_date_or_not(pieces):
    assert all(len(moments) == 1 for moments in date_readings(["".join(pieces)]).values())


@pytest.mark.parametrize(
    "text",
    ["2025-02-28", "2025-02-28 14:40", "2025-02-28T14:40:07.5-05:00", "2025-02-30", "0001-01-01", "2025-02-28 24:00"],
)
def test_a_column_in_isos_spelling_reads_as_any_other(text):
    (alone,), (mixed,) = date_readings([text]).values(), date_readings([text, "1 May 2025"]).values()
    np.testing.assert_array_equal(alone, mixed[:1])
