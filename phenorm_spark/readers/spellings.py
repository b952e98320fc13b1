"""How missing values, booleans and numbers are spelled. The patterns work in both Spark (Java) and Arrow (RE2)."""

SPACES = " \t\r\n\u00a0\u202f\u200b\ufeff\0"
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "Null", "null", "NaN", "nan", "\\N")
TRUE_WORDS = ("true", "t", "yes", "y")
FALSE_WORDS = ("false", "f", "no", "n")

# The bounds keep every match finite as a double.
_EXPONENT = "([eE](-[0-9]{1,3}|[+]?0?[0-9]{1,2}))?"
NUMBER = f"^[+-]?([0-9]{{1,99}}([.][0-9]*)?|[.][0-9]+){_EXPONENT}$"
WHOLE_WITH_DECIMALS = "^-?[0-9]+([.]0*|,0)$"
# It needs a point or a plus, as 1E5 may well be an id of letters and digits. Above 1e15, a float has lost digits.
WHOLE_WITH_EXPONENT = "^-?[1-9]([.][0-9]{1,15}[eE][+]?|[eE][+])0{0,2}([0-9]|1[0-4])$"
GROUP_SPACES = " \u00a0\u202f\u2019"


def grouped(mark: str | None) -> str:
    """A pattern for numbers with thousands separators. If the decimal mark is unknown, 1,234 does not match."""
    lead = "^[+-]?[1-9][0-9]{0,2}"
    if mark is None:
        return f"{lead}((,[0-9]{{3}})+[.][0-9]*|(,[0-9]{{3}}){{2,20}})$"
    return f"{lead}([{other_mark(mark)}{GROUP_SPACES}][0-9]{{3}}){{1,20}}([{mark}][0-9]*)?$"


def other_mark(mark: str | None) -> str:
    return "." if mark == "," else ","


def ambiguous(mark: str) -> str:
    """A pattern for numbers such as 1,234 or 1.234, whose mark may separate either decimals or thousands."""
    return f"^[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$"


def with_decimal_mark(mark: str) -> str:
    """A pattern for numbers that hold a period or a comma, and are valid with this decimal mark."""
    groups = f"[1-9][0-9]{{0,2}}([{other_mark(mark)}][0-9]{{3}})"
    spaced = f"[1-9][0-9]{{0,2}}([{GROUP_SPACES}][0-9]{{3}})"
    return f"^[+-]?(([0-9]*|{groups}+|{spaced}+)[{mark}][0-9]+{_EXPONENT}|{groups}{{2,20}})$"
