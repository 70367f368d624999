"""The words of case files, in the languages that surveillance offices commonly write."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def normalise(text: str) -> str:
    """Text without letter case or accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def words(text: str) -> list[str]:
    """The normalised words and numbers of a heading: "EpiWeek_2" is epi, week and 2."""
    return re.findall(r"[^\W\d_]+|\d+", normalise(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def heading_key(text: str) -> str:
    """A heading without case, accents, spaces or punctuation, so that "In bed" matches "in_bed"."""
    return "".join(words(text))


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(normalise(text).split())


# Finest first: "week of year" holds weeks.
UNITS = {
    "date": _vocabulary("date dates fecha data datum dato tarih tanggal дата تاريخ التاريخ 日期 日付"),
    "day": _vocabulary("day days día días jour jours tag tage dag dd giorno день يوم اليوم 日"),
    "week": _vocabulary(
        "week weeks wk epiweek isoweek mmwrweek yearweek semana semanas semaine woche kalenderwoche "
        "meldewoche kw settimana uge vecka неделя أسبوع الأسبوع 周 周次 週"
    ),
    "month": _vocabulary("month months yearmonth mm mes meses mois monat mese maand måned месяц شهر الشهر 月 月份"),
    "quarter": _vocabulary("quarter qtr trimestre quartal kwartaal"),
    "year": _vocabulary(
        "year years yr yyyy epiyear isoyear mmwryear año años anio année annees jahr meldejahr anno jaar år rok "
        "yıl tahun год سنة السنة عام العام 年 年份"
    ),
    "time": _vocabulary("time times t timestamp datetime period tiempo tempo temps zeit período période hour hours"),
}
COUNTS = _vocabulary("cases case casos cas fälle count counts deaths incidence total new per")
RATES = _vocabulary("per rate pct percent")
WEEK_ABBREVIATIONS = _vocabulary("se sem ew cw")  # SE may also be a standard error, or the south-east
AGES = _vocabulary("age edad idade alter età leeftijd wiek yaş umur usia tuổi возраст العمر 年龄 年齢 年齡 나이 อายุ")
CODES = _vocabulary("id code fips")
ATTRIBUTES = CODES | _vocabulary("population pop lat latitude lon long longitude")
STARTS = _vocabulary("start starting from begin beginning commencing inicio desde début von beginn")
ENDS = _vocabulary("end to until ending ended fin fim hasta bis ende")
WEEKDAYS = _vocabulary(
    "monday tuesday wednesday thursday friday saturday sunday mon tue tues wed thu thur thurs fri sat sun "
    "lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miércoles jueves viernes sábado domingo "
    "segunda terça quarta quinta sexta feira montag dienstag mittwoch donnerstag freitag samstag sonntag"
)

_MONTH_NAMES = (
    "january janvier enero janeiro januar jänner gennaio januari يناير",
    "february février febrero fevereiro februar febbraio februari فبراير",
    "march mars marzo março märz maerz mrz maart mrt مارس",
    "april avril abril aprile أبريل",
    "may mai mayo maio maggio mei مايو",
    "june juin junio junho juni giugno يونيو",
    "july juillet julio julho juli luglio يوليو",
    "august août agosto augustus أغسطس",
    "september septembre septiembre setiembre setembro settembre سبتمبر",
    "october octobre octubre outubro oktober ottobre أكتوبر",
    "november novembre noviembre novembro نوفمبر",
    "december décembre diciembre dezembro dezember dicembre ديسمبر",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in _vocabulary(names)
    for length in (3, 4, None)
    if name[:length] not in ("jui", "يون", "يول")  # June or July
}
_LEVANTINE_MONTHS = "كانونالثاني شباط آذار نيسان أيار حزيران تموز آب أيلول تشرينالأول تشرينالثاني كانونالأول"
MONTHS |= {name: number for number, name in enumerate(normalise(_LEVANTINE_MONTHS).split(), start=1)}

DASHES = frozenset(["-", "--", "---", "–", "—"])
_MISSING = _vocabulary(
    r"na n/a n.a. n.a #n/a #na #nv <na> nan null \n none nd n/d n.d. nr s/d s/i k.a. missing unknown . .. ... ? :"
) | {"no data", "not available", "not reported", "sin datos", "sem dados"}
_TOTAL = re.compile(
    r"\b((sub|grand)?tota(l|ls|le|les|ux|al|is)|sum|suma|soma|somme|summe|(ins)?gesamt\w*|i alt|all|overall|"
    r"ensemble|todos|mean|average|median|итого|всего|المجموع|الاجمالي|合计|总计|合計)\b"
)


def is_missing(text: str) -> bool:
    """Whether a cell says in words that there is no figure."""
    return normalise(text) in _MISSING


@lru_cache(maxsize=4096)
def is_total(text: str) -> bool:
    """Whether a label marks a summary of other rows."""
    return _TOTAL.search(normalise(text)) is not None


def unit_of(heading: str) -> str | None:
    """The unit of time that a heading names, if any. "Cases per day" names none."""
    found = set(words(heading))
    if len(found) == 1 and found <= WEEK_ABBREVIATIONS:
        return "week"
    if found & (COUNTS | AGES | {"pop", "population"}) and not found & UNITS["date"] - {"data"}:
        return None
    return next((unit for unit, names in UNITS.items() if found & names), None)
