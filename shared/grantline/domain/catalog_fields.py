"""What each kind of field in a catalog may hold, and the words for when it holds something else."""

import json
import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import timedelta
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PlainSerializer

MAX_NUMBER = 2**53 - 1  # Past this, a client that reads JSON numbers as doubles sees another number.
MAX_TEXT = 1000
MAX_DURATION = timedelta(days=3650)

_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


class Mistake(ValueError):
    """A broken rule, with the path from the table that was being checked down to the place at fault."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path = path


def show(value: object) -> str:
    """A value as its author wrote it, made short and safe for one line of a terminal."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, str):
        quoted = json.dumps(value if len(value) <= 120 else value[:117] + "...", ensure_ascii=False)
        return "".join(char if char.isprintable() else f"\\u{ord(char):04x}" for char in quoted)
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    return str(value).lower()


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """The sentence that follows "unknown ...": the nearest known word, else `otherwise`, else all of them."""
    by_lower = {name.lower(): name for name in known}
    if close := get_close_matches(word[:200].lower(), by_lower, n=1):
        return f"Did you mean {show(by_lower[close[0]])}?"
    return otherwise or (f"Use one of: {', '.join(by_lower.values())}." if by_lower else "There are none.")


def one_of(noun: str, *words: str) -> BeforeValidator:
    def check(value: object) -> object:
        if value not in words:
            raise Mistake(f"unknown {noun} {show(value)}. {suggest(value if isinstance(value, str) else '', words)}")
        return value

    return BeforeValidator(check)


def matching(pattern: str, rule: str) -> AfterValidator:
    def check(value: str) -> str:
        if not re.fullmatch(pattern, value):
            raise Mistake(f"{show(value)} is not allowed. Use {rule}.")
        return value

    return AfterValidator(check)


def whole(low: int, high: int, hint: str = "") -> BeforeValidator:
    def check(value: object) -> object:
        if type(value) is not int or not low <= value <= high:
            wanted = hint or f"a whole number from {low:,} to {high:,}"
            unquoted = ", without quotes" if isinstance(value, str) else ""
            raise Mistake(f"{show(value)} is not allowed. Write {wanted}{unquoted}.")
        return value

    return BeforeValidator(check)


def format_duration(duration: timedelta) -> str:
    """A duration in the largest unit that holds it exactly, as a catalog would give it."""
    seconds = int(duration.total_seconds())
    return next(f"{seconds // size}{unit}" for unit, size in _SECONDS.items() if seconds % size == 0)


def _duration(value: object) -> timedelta:
    if isinstance(value, str) and (parts := re.fullmatch(r"([0-9]{1,9}) ?([dhms])", value)):
        value = timedelta(seconds=int(parts[1]) * _SECONDS[parts[2]])
    if not isinstance(value, timedelta):
        raise Mistake(f'{show(value)} is not a duration. Write a whole number and s, m, h or d, such as "7d" or "36h".')
    if not timedelta(0) <= value <= MAX_DURATION:
        raise Mistake(f'out of range. Write a duration from "0s" to "{format_duration(MAX_DURATION)}".')
    return value


def _text(value: str) -> str:
    if len(value) > MAX_TEXT:
        raise Mistake(f"longer than {MAX_TEXT:,} characters. Shorten it.")
    for char in value:
        if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp"):
            raise Mistake(f"holds the control character U+{ord(char):04X}. Write one line of plain text.")
    return value


def scalar(value: object) -> Any:
    """Pass a value that JSON and PostgreSQL both carry unchanged."""
    if isinstance(value, str):
        return _text(value)
    if not isinstance(value, int | float):
        raise Mistake(f"{show(value)} is not allowed. Write true, false, a number or text in quotes.")
    if isinstance(value, float) and not math.isfinite(value):
        raise Mistake(f'{show(value)} is not allowed. Write a finite number, or "unlimited".')
    if abs(value) > MAX_NUMBER:
        raise Mistake(f'{show(value)} is too large for JSON clients. Stay below 2^53, or write "unlimited".')
    return value


def _price_ids(value: object) -> tuple[object, ...]:
    ids = value if isinstance(value, list | tuple) else [value]
    if not ids:
        raise Mistake("the list is empty. Give a price id, or leave the provider out.")
    return tuple(str(one) if type(one) is int and 0 <= one < 2**64 else one for one in ids)


from_list = BeforeValidator(lambda value: tuple(value) if isinstance(value, list) else value)

Text = Annotated[str, AfterValidator(_text)]
Scalar = Annotated[bool | int | float | str, BeforeValidator(scalar)]
Duration = Annotated[timedelta, BeforeValidator(_duration), PlainSerializer(format_duration, when_used="json")]
Code = Annotated[str, matching(r"[a-z0-9][a-z0-9_-]{0,63}", "up to 64 small letters, digits, _ and -")]
# A feature's name is one segment of a URL path.
FeatureName = Annotated[str, matching(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,99}", "up to 100 letters, digits and _ . : -")]
Currency = Annotated[str, matching(r"[A-Za-z]{3}", 'an ISO 4217 code, such as "USD"'), AfterValidator(str.upper)]
PriceId = Annotated[str, matching(r"[!-~]{1,255}", "the provider's id: up to 255 ASCII characters, with no spaces")]
PriceIds = Annotated[tuple[PriceId, ...], BeforeValidator(_price_ids)]
