"""Public-domain series that ship with the package.

- wti: daily West Texas Intermediate spot prices, 1986-2019, in dollars a barrel. US Energy
  Information Administration, by way of FRED and the `arch` package.
- tbill: the quarterly 3-month US Treasury bill rate, 1959-2009, in percent. Federal Reserve, by
  way of FRED and the macrodata set of `statsmodels`.
- nile: the Nile's annual flow at Aswan, 1871-1970. Cobb (1978), by way of `statsmodels`.
"""

from pathlib import Path

import pandas as pd

from hiddendiff.errors import DataError, unknown


def sample_path(name: str) -> Path:
    """The CSV file of a series that ships with the package.

    Parameters
    ----------
    name
        "wti" (daily oil prices), "tbill" (a quarterly interest rate) or "nile" (a river's yearly
        flow).

    Returns
    -------
    pathlib.Path
        For `read_series` or the command line.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.sample_path("wti").name
    'wti.csv'
    """
    files = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.csv"))}
    if name not in files:
        raise DataError(unknown("sample", name, files))
    return files[name]


def load_sample(name: str) -> pd.Series:
    """A series that ships with the package.

    Parameters
    ----------
    name
        "wti" (daily oil prices), "tbill" (a quarterly interest rate) or "nile" (a river's yearly
        flow).

    Returns
    -------
    pandas.Series
        By date. NaN is a day without a price.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> len(hd.load_sample("nile"))
    100
    """
    return pd.read_csv(sample_path(name), index_col="date", parse_dates=True).iloc[:, 0]
