import datetime as dt

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from netab_spark.config.tables import TableSpec
from netab_spark.dates import parse_date, parse_dates
from netab_spark.errors import InputError
from netab_spark.io.frames import spark_errors
from netab_spark.io.sources.find import find_source
from netab_spark.spark.isolation import own_session

MARCH = dt.date(2026, 3, 1)


@pytest.mark.parametrize(
    "text", ["2026-03-01", "2026/03/01", "2026-3-1", "20260301", "1 Mar 2026", "01-MAR-2026", "March 1, 2026"]
)
def test_spellings_of_a_date(text):
    assert parse_date(text) == MARCH


def test_day_and_month_must_be_decided_by_the_data_or_a_setting():
    with pytest.raises(ValueError, match="could be day/month or month/day"):
        parse_dates(["03/04/2026", "04/04/2026"])
    with pytest.raises(ValueError, match="has the day first"):
        parse_dates(["13/04/2026", "04/13/2026"])
    with pytest.raises(ValueError, match="not a date"):
        parse_date("2026-02-30")
    assert parse_dates(["03/04/2026", "13/04/2026"])["03/04/2026"] == dt.date(2026, 4, 3)
    assert parse_dates(["03/04/2026"], "mdy")["03/04/2026"] == dt.date(2026, 3, 4)


@pytest.fixture
def days_of_march(spark, tmp_path):
    def read(name, values, zone="America/New_York", **spec):
        pq.write_table(pa.table({"unit_id": range(len(values)), name: values}), tmp_path / "t.parquet")
        with own_session(spark, zone) as session:
            source = find_source(session, "outcomes", TableSpec(path=str(tmp_path / "t.parquet"), **spec))
            table = source.open()
            days, last = source.days(table, zone), dt.date(2026, 3, 31)
            rows = table.frame.where(days.between(MARCH, last)).select(days.offset(MARCH, MARCH, last) + 1)
            return [row[0] for row in rows.collect()]

    return read


# New York's clocks go forward on 8 March, so its midnight moves from 05:00 to 04:00 UTC.
UTC_TIMES = [dt.datetime(2026, 3, *time) for time in ((1, 4, 59), (8, 4, 59), (8, 5, 0), (9, 3, 59), (9, 4, 0))]
SECONDS = [int(time.replace(tzinfo=dt.timezone.utc).timestamp()) for time in UTC_TIMES]
TIMESTAMPS = {
    "zoned": pa.array(UTC_TIMES, pa.timestamp("us", "UTC")),
    "naive": pa.array(UTC_TIMES, pa.timestamp("us")),
    "naive text": [str(time) for time in UTC_TIMES],
    "iso text": [time.isoformat() + "Z" for time in UTC_TIMES],
    "offset text": [(time + dt.timedelta(hours=2)).isoformat() + "+02:00" for time in UTC_TIMES],
    "nanoseconds": pa.array(UTC_TIMES, pa.timestamp("ns", "UTC")),
    "naive nanoseconds": pa.array(UTC_TIMES, pa.timestamp("ns")),
    "naive milliseconds": pa.array(UTC_TIMES, pa.timestamp("ms")),
    "am and pm": [f"{time - dt.timedelta(hours=5):%d %b %Y %I:%M %p} -05:00" for time in UTC_TIMES],
    "seconds": SECONDS,
    "milliseconds as text": [str(seconds * 1000) for seconds in SECONDS],
}


@pytest.mark.parametrize("kind", TIMESTAMPS)
def test_timestamps_fall_on_the_same_days_in_any_session_zone(days_of_march, setting, kind):
    for zone, name in (("Pacific/Kiritimati", "timestamp"), ("America/Los_Angeles", "date")):
        setting("spark.sql.session.timeZone", zone)
        assert days_of_march(name, TIMESTAMPS[kind]) == [7, 8, 8, 9]


def test_a_date_that_is_typed_as_midnight_stays_that_date(days_of_march):
    midnights = [dt.datetime(2026, 3, day) for day in (1, 9)]
    typed = [pa.array(midnights, pa.timestamp("us", zone)) for zone in (None, "UTC")]
    for values in (*typed, ["2026-03-01T00:00:00Z", "9 Mar 2026 12:00:00 AM"]):
        assert days_of_march("date", values) == [1, 9]
    for values in (*typed, ["2026-03-01", "2026-03-09"]):
        assert days_of_march("date", values, where="day(date) = 9") == [9]
    with pytest.raises(InputError, match="such as '9 Mar 2026'"), spark_errors():
        days_of_march("date", ["9 Mar 2026"], where="day(date) = 9")


def test_a_table_can_say_which_zone_its_naive_timestamps_are_in(days_of_march):
    for kind in ("naive", "naive text"):
        assert days_of_march("timestamp", TIMESTAMPS[kind], timezone="America/New_York") == [1, 8, 8, 9, 9]


def test_a_date_column_is_taken_as_written(days_of_march):
    assert days_of_march("date", ["2026/03/02", "3 Mar 2026", "20260304", "2026-03-05 00:00:00", "2026-04-01"]) == [
        2,
        3,
        4,
        5,
    ]
    assert days_of_march("date", [20260301, 20260228]) == [1]
    assert days_of_march("date", ["03/04/2026"], date_order="mdy") == [4]


@pytest.mark.parametrize(
    ("value", "message"),
    [("03/04/2026", "set tables.outcomes.date_order"), ("soon", "'soon' is not a date"), (None, "'' is not a date")],
)
def test_a_date_that_cannot_be_read_is_refused(days_of_march, value, message):
    with pytest.raises(InputError, match=message):
        days_of_march("date", ["2026-03-01", value])
