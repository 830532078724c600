"""Any table, however it is spelt, is read as it was made. Damage is at worst refused."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpfda_torch.eo.files.tables.stations import read_stations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
TIMES = [
    {"time": "%Y-%m-%dT%H:%M"},
    {"Date": "%d %b %Y", "Time": "%I:%M %p"},
    {"year": "%Y", "doy": "%j", "hour": "%H", "minute": "%M"},
    {"YR": "%Y", "MO": "%m", "DY": "%d", "time": "%H%M"},
    {"TIMESTAMP": "%Y%m%d%H%M"},
]


@st.composite
def tables(draw):
    """The bytes of a file, and its times, sites and values."""
    sites = sorted(
        draw(st.sets(st.text('aZü07,;"#', min_size=1, max_size=4), min_size=1, max_size=3))
    )
    minutes = sorted(draw(st.sets(st.integers(0, 30_000_000), min_size=1, max_size=4)))
    times = pd.Timestamp("1975-01-01") + pd.to_timedelta(minutes, "min")
    size = len(times) * len(sites)
    values = np.array(draw(st.lists(st.integers(-9000, 9000), min_size=size, max_size=size))) / 100
    values[1:][draw(st.lists(st.booleans(), min_size=size - 1, max_size=size - 1))] = np.nan
    values = values.reshape(len(times), len(sites))
    mark, formats = draw(st.sampled_from(".,")), draw(st.sampled_from(TIMES))
    gap = draw(st.sampled_from(["", "NA", "#N/A", "-"]))

    def spell(number):
        return gap if np.isnan(number) else f"{number:.2f}".replace(".", mark)

    rows = [
        [site, spell(k - 0.5), spell(40 + k), *map(time.strftime, formats.values()), spell(value)]
        for time, own in zip(times, values, strict=True)
        for k, (site, value) in enumerate(zip(sites, own, strict=True))
    ]
    header = ["Station", "SITE_LONGITUDE", "lat", *formats, "PM2.5 (ug/m3)"]
    text = io.StringIO(newline="")
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    titles = draw(st.sampled_from([[], [["Air quality"], []]]))
    writer.writerows([*titles, header, *draw(st.permutations(rows))])
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    return text.getvalue().encode(encoding), times, sites, values


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "in.csv"


@seeded
@given(tables())
def test_a_table_is_read_as_it_was_made(path, table):
    content, times, sites, values = table
    path.write_bytes(content)
    data = read_stations(path).data
    np.testing.assert_array_equal(data, values)
    np.testing.assert_array_equal(data.time, times)
    assert data.site.values.tolist() == sites
    assert data.lon.values.tolist() == [k - 0.5 for k in range(len(sites))]


@seeded
@given(tables(), st.integers(0, 999), st.integers(0, 30), st.binary(max_size=2))
def test_damage_gives_a_table_or_a_remedy(path, table, place, lost, added):
    content = table[0]
    place %= len(content)
    path.write_bytes(content[:place] + added + content[place + lost :])
    message = "It is read. Nothing is to be done."
    try:
        read_stations(path)
    except ValueError as error:
        message = str(error)
    assert ". " in message  # the cause, and then the remedy
