"""Calls pyreadstat, which reads SPSS and SAS files and writes SPSS files."""

from __future__ import annotations

import codecs
import io
from typing import Any

import pandas as pd

from ednm_dsl._formats.decoding import warn_of_windows_1252
from ednm_dsl.spaces.support.errors import DataError

#: Where iconv, which pyreadstat uses, does not know Python's name for an encoding.
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "mac-latin2": "mac-centraleurope"}


def library() -> Any:
    try:
        import pyreadstat
    except ImportError as cause:
        raise ImportError("pyreadstat. Install the extra `files`, as in pip install 'ednm-dsl[files]'.") from cause
    return pyreadstat


def parsed(kind: str, content: bytes, encoding: str | None, **options: Any) -> tuple[pd.DataFrame, Any]:
    """The cells and pyreadstat's metadata. Dates stay numbers: it knows few formats, and wraps times at 24 hours."""
    pyreadstat = library()
    read = getattr(pyreadstat, f"read_{kind}")
    try:
        cells, about = read(
            io.BytesIO(content), encoding=_for_iconv(encoding), disable_datetime_conversion=True, **options
        )
    except UnicodeDecodeError:  # The file declares no encoding, so its bytes came through unchanged.
        if encoding:
            raise
        found = parsed(kind, content, "cp1252", **options)
        warn_of_windows_1252()
        return found
    except pyreadstat.ReadstatError as cause:
        if "character set" in str(cause) or "byte sequence" in str(cause):
            tried = encoding or "the encoding that it declares"
            raise DataError(
                f"The file's text cannot be read in {tried}: {cause}. Check that the file is whole, "
                "or name its encoding with --encoding."
            ) from cause
        raise
    return cells, about


def layout(kind: str, content: bytes) -> Any:
    """The metadata alone, for its counts. Any bytes are Latin-1, so no text stands in the way."""
    return parsed(kind, content, "latin-1", metadataonly=True)[1]


def variable_labels(about: Any) -> dict[str, str]:
    return {name: label for name, label in about.column_names_to_labels.items() if label}


def is_string(about: Any, name: str) -> bool:
    return bool(about.readstat_variable_types[name] == "string")


def without_blanks(strings: pd.Series) -> pd.Series:
    strings = strings.astype(object)
    return strings.where(strings.notna() & (strings != ""), None)


def _for_iconv(encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, name).replace("euc_", "euc-").replace("iso8859", "iso-8859").upper()
