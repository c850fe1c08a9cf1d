"""Files as text, in whatever encoding they were saved."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gmx.errors import Mark, SpecError

_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
# Outside comments: a run of high bytes, a piece of UTF-8, or a byte that Windows-1252 lacks
_NOT_WESTERN = re.compile(rb"(?:^|\s)#[^\r\n]*|([\x80-\x9f\xa1-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d])")
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"), " ")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u200e\u200f"))


def read_text(path: Path, limit: int, named_at: Mark | None = None) -> str:
    """The text of a file. A failure to open it is placed where the file was named."""
    try:
        if named_at and path.exists() and not path.is_file():
            raise SpecError(f"'{path}' is not a regular file. Name a CSV file.", named_at)
        with path.open("rb") as stream:
            return read_stream(stream, str(path), limit)
    except (OSError, ValueError) as error:
        if isinstance(error, SpecError):
            raise
        cause = (getattr(error, "strerror", None) or str(error)).lower()
        advice = "Files are found relative to the spec." if named_at else "Check the name."
        raise SpecError(f"cannot read '{path}': {cause}. {advice}", named_at or Mark(str(path))) from None


def read_stream(stream: BinaryIO, name: str, limit: int) -> str:
    data = stream.read(limit + 1)
    if len(data) > limit:
        raise SpecError(f"the file is beyond the size limit of {limit // 10**6} MB. Use a smaller one.", Mark(name))
    return decode(data, name)


def decode(data: bytes, name: str) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise SpecError("this is an office document or an archive. Save it as plain text or as CSV.", Mark(name))
    try:
        encoding = encoding_of(data)
        text = data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
        if encoding == "cp1252" and (odd := next((m for m in _NOT_WESTERN.finditer(data) if m[1]), None)):
            raise UnicodeDecodeError(encoding, data, odd.start(), odd.end(), "another code page")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SpecError(
            "this is neither Unicode nor Western European text. Save the file as UTF-8.", Mark(name, line)
        ) from None
    text = text.rstrip("\x1a\x00")
    if "\r" in text or not text.isascii():
        text = re.sub("\r+\n|[\r\x85\u2028\u2029]", "\n", text)
    if "```" in text:  # pasted from Markdown
        text = re.sub(r"(?m)^```\w* *$", "", text)
    if stray := _CONTROL.search(text):
        place = mark_at(text, stray.start(), name)
        raise SpecError(f"control character U+{ord(stray[0]):04X} in the text. Remove it.", place)
    return text if text.isascii() else text.translate(_SPACES | _INVISIBLE)


def encoding_of(data: bytes) -> str:
    """A codec that keeps any byte-order mark, so that the same codec writes the file back as it was."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def mark_at(text: str, index: int, name: str) -> Mark:
    return Mark(name, text.count("\n", 0, index) + 1, index - text.rfind("\n", 0, index))


def saved_results(text: str, name: str) -> Iterator[tuple[dict[str, Any], Mark]]:
    """Each result in a file: one JSON object, or several in a row."""
    position, advice = 0, "Save one with gmx solve SPEC -o result.json."
    while position == 0 or text[position:].strip():
        position += len(text[position:]) - len(text[position:].lstrip())
        mark = mark_at(text, position, name)
        try:
            data, position = json.JSONDecoder().raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise SpecError(
                f"this is not valid JSON: {error.msg.lower()}. {advice}", Mark(name, error.lineno, error.colno)
            ) from None
        except (ValueError, RecursionError):
            raise SpecError(f"this JSON is beyond the limit on nesting or on digits. {advice}", mark) from None
        if not isinstance(data, dict):
            raise SpecError(f"this is not a result. {advice}", mark)
        yield data, mark
