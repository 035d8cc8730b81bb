"""From a file's bytes to its text, if it is text."""

from __future__ import annotations

import codecs
import re

from ednm_dsl.spaces.support.errors import DataError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: Files that people may take for a table, by their first bytes.
_OTHER_FORMATS = {
    rb"RD[ABX][23]\n|[BX]\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0": "an R data file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"%PDF-\d": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"BZh\d1AY&SY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed, but not with gzip",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog",
    rb"\*\*COMPRESSED\*\* ": "from SAS's PROC CPORT",
    rb"\x1c\0{7}ENCRYPTED": "an encrypted SPSS file",
}
#: Control characters, and those that come of decoding arbitrary bytes. A tenth of random bytes give one.
_NOT_TEXT = re.compile("[\0-\x08\x0e-\x1a\x1c-\x1f\ue000-\uf8ff\ufffd]")
_SEPARATOR = re.compile("[,;\t\r\n]")
#: What old programs add after the last line.
_PADDING = "\x1a\0"
_SAMPLE = 2**16


def decoded(content: bytes, stated: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    unmarked = _unmarked_utf16(content[:_SAMPLE])
    encoding = marked or stated or unmarked
    try:
        _refuse_binary(content, [name for name in ("latin-1", encoding, unmarked) if name])
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as cause:
        if encoding:
            raise DataError(f"The file is not in {encoding}: {cause}. Check --encoding.") from cause
        warn_of_windows_1252()
        # Byte by byte, so that files joined from UTF-8 and legacy parts read right too.
        legacy = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
        text = content.decode("utf-8", "surrogateescape").translate(legacy)
    text = text.rstrip(_PADDING)
    if "\0" in text:
        raise DataError(
            "The file holds NUL bytes among its text, so it is damaged or in another encoding. "
            "Check --encoding, or save it as CSV again."
        )
    return text.lstrip("\ufeff")


def warn_of_windows_1252() -> None:
    """Any code page gives the same numbers and the same groups of labels; only spelling is at stake."""
    warn("The file is not UTF-8, so it was read as Windows-1252. If names look wrong, pass --encoding.")


def _unmarked_utf16(start: bytes) -> str | None:
    """The byte order in which the separators show, if there is one. In UTF-16 each has a zero byte beside it."""
    counts = {name: len(_SEPARATOR.findall(start.decode(name, "replace"))) for name in ("utf-16-le", "utf-16-be")}
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] > max(1, len(_SEPARATOR.findall(start.decode("latin-1"))) / 4) else None


def _refuse_binary(content: bytes, encodings: list[str]) -> None:
    kind = next((kind for start, kind in _OTHER_FORMATS.items() if re.match(start, content)), None)
    if kind or not any(_is_text(content[:_SAMPLE].decode(name, "replace")) for name in encodings):
        seems = f" It seems to be {kind}." if kind else ""
        raise DataError(
            f"The file is binary, in a format that cannot be read.{seems} "
            "Save the table as CSV, or as a Parquet, Feather, Excel, Stata, SPSS or SAS file."
        )


def _is_text(start: str) -> bool:
    """A few odd characters may stand in a cell, and padding may follow a table."""
    unpadded = start.rstrip(_PADDING)
    text = unpadded if len(_SEPARATOR.findall(unpadded)) > 2 else start
    return len(_NOT_TEXT.findall(text)) <= max(2, len(text) / 20)
