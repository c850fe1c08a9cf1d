"""Text to tokens, with the spellings that people paste from papers and spreadsheets."""

import re
import unicodedata
from fractions import Fraction
from typing import NamedTuple

from gmx import limits
from gmx.errors import SpecError, quoted

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "‑": "-", "‐": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "⁄": "/"}
    | {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "∞": " inf ", "√": " sqrt", "[": "(", "]": ")"}
    | {"\u200b": "", "\ufeff": "", "\u2060": "", "\u00ad": "", "\u200e": "", "\u200f": ""}
)
_NUMBER = r"(?:[0-9]+(?:_[0-9]{3})*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>(?:\.(?i:inf|nan)\b)|[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^()<>=,%])|(?P<stray>\S))"
)
PLAIN_NUMBER = re.compile(rf"[-+]?{_NUMBER}")
_NAME = re.compile(r"[^\W\d]\w*")


class Token(NamedTuple):
    kind: str
    text: str


def canonical(name: str) -> str:
    """A name with its Greek letters spelled out, so that μ and mu are one name."""
    if name.isascii():
        return name
    return "".join(map(_spelled, unicodedata.normalize("NFKC", name)))


def _spelled(letter: str) -> str:
    words = unicodedata.name(letter, "").replace("FINAL ", "").replace("LAMDA", "LAMBDA").split()
    if len(words) != 4 or words[0] != "GREEK":
        return letter
    return words[3].lower() if words[1] == "SMALL" else words[3].capitalize()


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(text)) and text.lower() not in ("and", "or", "not")


def plain(text: str) -> str:
    """The text with typographic signs replaced by their keyboard forms."""
    if not text.isascii():
        text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text)
        text = re.sub("[¼-¾⅐-⅞]", lambda part: f"({part[0]})", text)
        text = unicodedata.normalize("NFKC", text)
    return text.translate(_SYMBOLS)


def tokenize(text: str) -> list[Token]:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise SpecError(f"this formula is beyond the limit of {limits.FORMULA_CHARACTERS:,} characters. Shorten it.")
    matches = _TOKEN.finditer(plain(text).strip())
    return [*(Token(match.lastgroup or "", match[match.lastgroup or 0]) for match in matches), Token("end", "")]


def decimal(text: str) -> Fraction:
    mantissa, _, exponent = text.lower().partition("e")
    if len(mantissa) > limits.NUMBER_DIGITS or len(exponent) > 9 or abs(int(exponent or 0)) > limits.NUMBER_DIGITS:
        raise SpecError(f"{quoted(text)} is beyond the limit of {limits.NUMBER_DIGITS} digits. Use a shorter number.")
    return Fraction(text.replace("_", ""))
