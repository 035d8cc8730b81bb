"""Writing a file so that it is either whole or not there."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ednm_dsl.spaces.support.errors import DataError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path with the same suffix, which takes the place of `path` if all goes well."""
    suffix, path = path.suffix, path.resolve()
    if not path.parent.is_dir() or path.is_dir():
        cause = "it is a folder" if path.is_dir() else f"the folder {path.parent} does not exist"
        raise DataError(f"{path} cannot be written: {cause}. Choose another path.")
    draft = _draft_beside(path, suffix)
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(path: Path, suffix: str) -> Path:
    """An ordinary file, which inherits the folder's access rights. One from `tempfile` would keep private ones."""
    draft = path.with_name(f".ednm-{secrets.token_hex(8)}{suffix}")
    # Nobody may read the draft who may not read the file that it replaces.
    mode = stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR if path.exists() else 0o666
    try:
        draft.touch(mode, exist_ok=False)
    except OSError as cause:
        raise OSError(cause.errno, cause.strerror, str(path)) from None
    return draft
