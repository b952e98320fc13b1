"""Deciding whether a number or a month in a folded note is a date, and whether that date is long past."""

import re
from datetime import date

# An event this long before the note belongs to an earlier illness.
PAST_DAYS = 60

# De-identification moves a note's dates far ahead, and may tag them: [**2131-3-4**]. Years from this one on are such.
_FIRST_SHIFTED = 2060
YEARS = [str(year) for year in range(1930, 2220)]
# These start a date with a year of two digits: "in '98", "in 3/98".
SHORT_YEARS = ["in '", *(f"in {month:0{width}}/" for month in range(1, 13) for width in (1, 2))]

_MONTH_NAMES = "january february march april may june july august september october november december".split()  # noqa: SIM905
# A month with no year is taken to be the most recent one of that name.
BARE_MONTHS = [f"in {part}{month}" for month in _MONTH_NAMES for part in ("", "early ", "late ", "mid-")]

_MONTHS = [name[:3] for name in _MONTH_NAMES]
_MONTH = (
    r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?"
)
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_TAG = r"(?:\[\*\*)?"
# What comes before a year. A bare year needs a word or a mark that makes it one: 2010 is also a dose and a time.
_LEAD = re.compile(
    rf"(?:(?:\b(?:in|on|from|during|around|of) )?(?:\[\*\*|\b)(?:"
    rf"(?P<day_first>{_DAY}[ -])?(?P<month>{_MONTH})\.?(?:[ -](?P<day>{_DAY}))?(?:,| of)?[ -]"
    r"|(?P<first>\d\d?)(?:-/|[/.-])(?:(?P<second>\d\d?)[/.-])?|month[^*]{0,20}\*\*\](?:,| of)? )"
    r"|\b(?:in|during|circa|back in|back to|in (?:about|around|approximately|early|late|mid|the year)"
    r"|(?:in the )?(?:spring|summer|fall|autumn|winter)(?: of)?)[ -]"
    rf"|(?P<bracket>\()){_TAG}\Z"
)
_NOT_A_YEAR = re.compile(
    r"[.,:]\d| ?(?:%|/[a-z]"
    r"|(?:mg|mcg|g|gm|(?:milli)?grams?|mls?|cc|meq|units?|iu|u|k?cal|calories|hours|hrs?|h|ng|pg)\b)"
)
_DATE_GOES_ON = re.compile(r"(?:,| of)? (?:\d|last year|this year)")
_ISO_REST = re.compile(r"(?P<mark>[-/])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)\b")
_TAG_END = re.compile(r"[\d/-]{0,6}\*\*\]")
_SHORT_YEAR = re.compile(r"\d\d\b(?!/)")
_ITEM_END = re.compile(r" ?(?:[.,;)]|and\b|\Z)")
_YEAR = re.compile(r"[ /(*](19[3-9]\d|20[0-5]\d)\b")
# A number in this range is usually a dose or a time, so it counts only as part of a date.
_SHIFTED_YEAR = re.compile(
    rf"(?:\b\d\d?(?:-?/|, )|\b(?:in|{_MONTH}) {_TAG}|(?=\d{{4}}-\d\d?-))(20[6-9]\d|21\d\d|22[01]\d)\b"
    rf"(?!{_NOT_A_YEAR.pattern})"
)
# A full date beside these words is likely to be that of the visit itself.
_OF_THIS_VISIT = re.compile(r"admi|present|discharg|seen|show|reveal|perform|date|transfer|underwent|develop|found")


class NoteDates:
    """Decides which dates in one note are long past, counting from the day it was written if that is known."""

    def __init__(self, text: str, written: date | None) -> None:
        self._text, self._written = text, written
        self._latest_years: dict[bool, int] = {}

    def past_date(self, start: int, end: int, follows_term: bool) -> tuple[int, int] | None:
        """The start and end of the whole date around text[start:end], or None unless it is a date long past."""
        text = self._text
        if text[end - 1].isalpha():
            return (start, end) if self._is_month_past(start, end) else None
        if not text[start].isdigit():
            short = _SHORT_YEAR.match(text, end)
            if not short or _NOT_A_YEAR.match(text, short.end()):
                return None
            latest = self._written.year if self._written else _FIRST_SHIFTED - 1
            year = latest - (latest - int(short[0])) % 100
            month = int(text[start + 3 : end - 1] or 12)
            return (start, short.end()) if self._is_past(year, month, None, start) else None
        year, month, day = int(text[start:end]), 12, None
        iso, tag = _ISO_REST.match(text, end), _TAG_END.match(text, end)
        if _NOT_A_YEAR.match(text, end := tag.end() if tag else end):
            return None
        lead = None if iso else _LEAD.search(text, max(start - (40 if tag else 30), 0), start)
        is_bare = not (iso or tag) and (not lead or lead["bracket"])
        if is_bare and year >= _FIRST_SHIFTED and not self._is_shifted_year(year, start):
            return None
        start -= 3 * text.endswith("[**", 0, start)
        if iso:
            month, day, end = int(iso["month"]), int(iso["day"]), max(iso.end(), end)
        elif lead:
            start = lead.start()
            if lead["month"]:
                month = _MONTHS.index(lead["month"][:3]) + 1
                day = int(named.strip("stndrh -")) if (named := lead["day"] or lead["day_first"]) else None
            elif lead["second"]:
                # Day and month come in either order, so take the later of the two readings.
                low, high = sorted((int(lead["first"]), int(lead["second"])))
                month, day = (high, low) if high <= 12 else (low, high)
            elif lead["first"]:
                month = int(lead["first"])
            elif lead["bracket"] and not _ITEM_END.match(text, end):
                return None
        elif not follows_term:
            return None
        return (start, end) if 1 <= month <= 12 and self._is_past(year, month, day, start) else None

    def has_known_age(self, start: int, end: int) -> bool:
        """Whether the note's own date tells how long ago the date in text[start:end] was."""
        return self._is_comparable(_SHIFTED_YEAR.search(self._text, start, end) is not None)

    def _is_comparable(self, is_shifted: bool) -> bool:
        """Whether the note has a date to compare with. A true one says nothing about a shifted date in its text."""
        return self._written is not None and (not is_shifted or self._written.year >= _FIRST_SHIFTED)

    def _is_shifted_year(self, year: int, start: int) -> bool:
        """Whether a bare number such as 2131 is a year, and not a time or a result. It takes two of three signs."""
        is_set_off = self._text.endswith(("(", ", ", "- "), 0, start)
        is_round = year % 100 % 15 == 0
        has_shifted_dates = self._is_comparable(is_shifted=True) or self._latest_year(shifted=True) > 0
        return is_set_off + (not is_round) + has_shifted_dates >= 2

    def _latest_year(self, shifted: bool) -> int:
        """The latest shifted year in the note, or the latest true one; 0 if it has none."""
        if shifted not in self._latest_years:
            years = (_SHIFTED_YEAR if shifted else _YEAR).findall(self._text)
            self._latest_years[shifted] = max(map(int, years), default=0)
        return self._latest_years[shifted]

    def _is_month_past(self, start: int, end: int) -> bool:
        if _DATE_GOES_ON.match(self._text, end):
            return False
        if not self._written:
            return True
        month = _MONTH_NAMES.index(self._text[start:end].replace("-", " ").split()[-1]) + 1
        return self._is_past(self._written.year - (month > self._written.month), month, None, start)

    def _is_past(self, year: int, month: int, day: int | None, start: int) -> bool:
        is_shifted = year >= _FIRST_SHIFTED
        if self._written and self._is_comparable(is_shifted):
            # A date without a day is taken to fall at the end of its month.
            return (self._written - date(year, month, 1)).days - (day or 31) >= PAST_DAYS
        if day is None:
            return True
        if year < self._latest_year(is_shifted):
            return True
        sentence = self._text[max(start - 80, 0) : start].rpartition(". ")[2]
        return not _OF_THIS_VISIT.search(sentence + self._text[start : start + 60].partition(". ")[0])
