"""What column headings mean, in the languages that data vendors use."""

import re

from hiddendiff.data.reading.dates import plain
from hiddendiff.errors import DataError, unknown


def _words(text: str) -> frozenset[str]:
    return frozenset(plain(word) for word in text.split(","))


_DATE = _words(
    "date,dates,datum,fecha,data,day,tag,time,datetime,timestamp,period,zeit,year,jahr,annee,ano,"
    "month,quarter,week,tarih,dato,дата,日期,日付,날짜"
)
_COUNTER = _words("t,i,n,index,id,no,nr,row,obs,step,unnamed 0")
# In order of preference. An adjusted close comes first, since its returns include dividends.
_PRICES = (
    _words("adj close,adjusted close,adjclose,close adj,close adjusted,cierre ajustado,調整後終値"),
    _words(
        "close,closing,closing price,close price,close last,last,last price,px last,settle,schluss,"
        "schlusskurs,zuletzt,letzter,cloture,dernier,fermeture,cierre,ultimo,chiusura,fechamento,"
        "slot,slotkoers,laatste,zamkniecie,ostatnio,kapanış,şimdi,закрытие,收盘,收盘价,收盤價,終値,종가"
    ),
    _words("price,kurs,cours,precio,prezzo,preco,koers,цена,value,obs value,wert,valeur,valor,y"),
)


def names_a_date(name: str) -> bool:
    """Whether a heading says that its column is the time."""
    return bool(_DATE & set(plain(name).split()))


def names_a_counter(name: str) -> bool:
    """Whether a heading says that its column only numbers the rows."""
    return plain(name) in _COUNTER or names_a_date(name) or bool(re.fullmatch(r"column \d+", name))


def find_column(wanted: str, headings: dict[int, list[str]]) -> int:
    """The column that the user means: by its whole name, by one of its header rows, or loosely."""
    tests = (
        lambda parts: " ".join(parts) == wanted,
        lambda parts: wanted in parts,
        lambda parts: plain(wanted) in map(plain, [" ".join(parts), *parts]),
    )
    for test in tests:
        found = [j for j, parts in headings.items() if test(parts)]
        if len(found) > 1:
            listing = ", ".join(f'"{" ".join(headings[j])}" (number {j + 1})' for j in found)
            raise DataError(
                f'"{wanted}" fits {listing}. Give --column the whole name or the number.'
            )
        if found:
            return found[0]
    if wanted.isdigit() and int(wanted) - 1 in headings:
        return int(wanted) - 1
    raise DataError(unknown("column", wanted, (" ".join(parts) for parts in headings.values())))


def obvious_column(headings: dict[int, list[str]]) -> int:
    """The only column of numbers, or else the only closing price. Otherwise, ask."""
    if len(headings) == 1:
        return next(iter(headings))
    for words in _PRICES:
        found = [j for j, parts in headings.items() if words & {_bare(part) for part in parts}]
        if len(found) == 1:
            return found[0]
        if found:
            break
    names = [f'"{" ".join(parts)}"' for parts in headings.values()]
    listing = ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")
    raise DataError(f"Several columns hold numbers: {listing}. Choose one with --column.")


def _bare(heading: str) -> str:
    """Without a unit in brackets, or a ticker or number before a dot."""
    return plain(re.sub(r"\(.*\)|\[.*\]|^([A-Z0-9^=]+|\d+)\.\s*(?=\w{4})", "", heading))
