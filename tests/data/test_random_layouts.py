"""Random series in random layouts: each is read back exactly, or refused. `-s` prints the share."""

import io

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd

CASES = 600
DAILY = [
    "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y/%m/%d", "%y%m%d", "%d%m%y",
    "%Y%m%d", "%d%m%Y", "%d-%b-%y", "%b %d, %Y", "%A %d %B %Y", "%Y年%m月%d日", "%G-W%V-%u", "unix",
]  # fmt: skip
FORMS = {
    "B": DAILY,
    "D": DAILY,
    "W-FRI": DAILY,
    "h": [f"{day} %H:%M" for day in DAILY[:9]] + ["%m/%d/%Y %I:%M:%S %p", "%Y%m%d%H%M", "unix"],
    "MS": [*DAILY, "%Y-%m", "%Y%m", "%YM%m", "%b %Y", "%b-%y", "%m/%Y", "%Y.%m", "%Y|%b", "%Y|%m"],
    "YS": [*DAILY[:3], "%Y"],
}


def random_file(rng):
    freq = rng.choice(list(FORMS))
    n, form = rng.choice([5, 12, 40, 150] if freq != "YS" else [5, 12, 40]), rng.choice(FORMS[freq])
    end = pd.Timestamp("1985") + pd.Timedelta(days=rng.integers(14_000))
    dates = pd.date_range(end=end, periods=n, freq=freq, unit="s")
    if n > 12 and rng.uniform() < 0.4:
        dates = dates[rng.uniform(size=n) > 0.1]
    level = 10.0 ** rng.integers(0, 5)
    y = pd.Series(level * (rng.integers(2) + 0.05 * rng.normal(size=len(dates))), dates).round(4)
    y[(rng.uniform(size=len(y)) < rng.choice([0, 0.15])) & (np.arange(len(y)) != 2)] = np.nan
    separator, blank = rng.choice([",", ";", "\t", "|"]), rng.choice(["", "NA", ".", "null"])
    decimal = rng.choice([".", ","]) if separator == ";" else "."
    texts = dates.astype(int).astype(str) if form == "unix" else dates.strftime(str(form))
    heading = "Year|Month" if "|" in form else rng.choice(["Date", "time", "", "obs"])
    rows = [
        [*t.split("|"), blank if np.isnan(v) else f"{v:.4f}".replace(".", decimal)]
        for t, v in zip(texts, y, strict=True)
    ]
    order = rng.choice(["oldest", "newest", "none"], p=[0.5, 0.4, 0.1])
    rows = [rows[i] for i in rng.permutation(len(rows))] if order == "none" else rows
    rows = [[*heading.split("|"), "Close"], *(rows[::-1] if order == "newest" else rows)]
    lines = [separator.join(f'"{c}"' if separator in c else c for c in row) for row in rows]
    lines = (
        ["Daily figures", ""] * rng.integers(2) + lines + ["", "Source: a bank"] * rng.integers(2)
    )
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "gbk", "cp932"])
    return (
        y,
        rng.choice(["\n", "\r\n"]).join(lines).encode(encoding),
        (*map(str, (freq, form, heading, order)), len(y)),
    )


@pytest.mark.wide
def test_a_random_layout_is_read_exactly_or_refused():
    rng, refused, misread = np.random.default_rng(12), [], []
    for _ in range(CASES):
        y, raw, layout = random_file(rng)
        try:
            found = hd.read_series(io.BytesIO(raw))
        except hd.DataError:
            refused.append(layout)
            continue
        if list(found.index) != list(y.index) or not np.array_equal(found, y, equal_nan=True):
            misread.append(layout)
    print(f"{len(refused)} of {CASES} refused")
    assert not misread, " ".join(map(str, misread))
    # Refusing everything would pass too. Long series in order, with the year in full, must be read.
    assert not [
        x for x in refused if x[4] > 20 and x[3] != "none" and "%y" not in x[1] and x[0] != "YS"
    ]
