"""What column headings mean, in the languages that data vendors use."""

import re
import unicodedata
from collections.abc import Iterable

from hiddendiff.errors import DataError, unknown


def plain(text: str) -> str:
    """Lower case, without accents or marks, for comparing names."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    kept = "".join(c for c in letters if not unicodedata.combining(c))
    return " ".join(re.sub(r"[\W_]+", " ", unicodedata.normalize("NFC", kept)).split())


def as_text(value: object) -> str:
    """A name or a cell as text. A column of numbers with gaps holds 3 as 3.0, which becomes "3"."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def quoted(names: Iterable[object], joint: str = ", ") -> str:
    """The names in double quotes, as a list for a message."""
    return joint.join(f'"{name}"' for name in names)


def _words(text: str) -> frozenset[str]:
    return frozenset(plain(word) for word in text.split(","))


_MOST_LISTED = 30  # headings in one message
# The words for each part of a time, from the coarsest to the finest.
UNITS = {
    "date": _words(
        "date,dates,datum,fecha,datetime,timestamp,tarih,dato,дата,日期,日付,날짜,epoch,unix,ts,period,when"
    ),
    "year": _words("year,yr,yyyy,jahr,annee,ano,anno,jaar,год,年,年份"),
    "quarter": _words("quarter,qtr,quartal,trimestre,kwartaal"),
    "month": _words("month,mon,mo,monat,mois,mes,mese,maand,месяц,月,月份"),
    "week": _words("week,wk,woy,woche,kw,kalenderwoche,semaine,semana,settimana"),
    "day": _words("day,tag,jour,dia,giorno,dag,день,日"),
    "time": _words("time,zeit,uhrzeit,heure,hora,ora,tijd,время,时间,時刻"),
    "hour": _words("hour,hr,stunde"),
    "minute": _words("minute"),
}
_TIME_WORDS = frozenset({"data"}).union(*UNITS.values())  # a date in Italian and Portuguese
# What may stand around a unit and leave it one, as in "MMWR week", "weekofyear" and "month_no".
_QUALIFIED = re.compile(
    r"(?:iso|epi|epidemiological|mmwr|calendar)?(?P<unit>.+?)"
    r"(?:of(?:the)?(?:year|month|day)|no|nr|num|number)?"
)
_SERIES = _words(
    "id,unique id,series,series id,item id,name,ticker,symbol,permno,isin,asset,stock,currency,"
    "entity,country,variable"
)
_TOTALS = _words("total,totals,subtotal,sum,mean,average,avg,summe,gesamt,totale,totaal,moyenne")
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
    """Whether a heading has a word of time in it, as "Opentime" and also "3 month rate" do."""
    words = plain(name).split()
    return any(word in _TIME_WORDS or word.endswith(("date", "time", "stamp")) for word in words)


def time_unit(name: str) -> str | None:
    """The part of a time that a heading names, if it says nothing else: "year", "hour"..."""
    found = _QUALIFIED.fullmatch(_bare(name).replace(" ", ""))
    spellings = {_bare(name), found["unit"]} if found else set()
    if "doy" in spellings:  # the day of the year
        return "day"
    return next((unit for unit, words in UNITS.items() if spellings & words), None)


def names_a_week(name: str) -> bool:
    """Whether a heading speaks of weeks, as "epiweek" and "year_week" do."""
    return any(word in UNITS["week"] or word.endswith("week") for word in plain(name).split())


def names_a_series(name: str) -> bool:
    """Whether a heading suggests that its column says which series a row belongs to."""
    return plain(name) in _SERIES


def names_a_counter(name: str) -> bool:
    """Whether a heading suggests that its column only numbers the rows."""
    return plain(name) in _COUNTER or names_a_date(name) or bool(re.fullmatch(r"column \d+", name))


def names_a_total(label: str) -> bool:
    """Whether a row's label says that it sums up the others."""
    return bool(_TOTALS & set(plain(label).split()[:2]))


def find_column(wanted: str, headings: list[list[str]]) -> int:
    """The column that the user means: by its whole name, by one of its header rows, or by number.

    `headings` holds each column's header cells, from the top down. Case and marks count only if
    they tell two columns apart.
    """
    tests = (
        lambda parts: " ".join(parts) == wanted,
        lambda parts: wanted in parts,
        lambda parts: plain(wanted) in map(plain, [" ".join(parts), *parts]),
    )
    for test in tests:
        found = [j for j, parts in enumerate(headings) if test(parts)]
        if len(found) > 1:
            listing = ", ".join(f'"{" ".join(headings[j])}" (number {j + 1})' for j in found)
            raise DataError(f'"{wanted}" fits {listing}. Give --column the whole name or number.')
        if found:
            return found[0]
    if wanted.isdigit() and 1 <= int(wanted) <= len(headings):
        return int(wanted) - 1
    raise DataError(unknown("column", wanted, map(" ".join, headings)))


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
    names = [" ".join(parts) for parts in headings.values()]
    listing = quoted(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listing += f" and {len(names) - _MOST_LISTED} more"
    raise DataError(f"Several columns hold numbers: {listing}. Choose one with --column.")


def _bare(heading: str) -> str:
    """Without a unit in brackets, or a ticker or number before a dot."""
    return plain(re.sub(r"\(.*\)|\[.*\]|^([A-Z0-9^=]+|\d+)\.\s*(?=\w{4})", "", heading))
