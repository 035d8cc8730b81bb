"""Writing a file so that it is either whole or not there."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ednm_dsl.spaces.support.errors import DataError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path with the same name, which takes the place of `path` if all goes well."""
    path = path.resolve()
    if not path.parent.is_dir() or path.is_dir():
        cause = "it is a folder" if path.is_dir() else f"the folder {path.parent} does not exist"
        raise DataError(f"{path} cannot be written: {cause}. Choose another path.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".ednm-") as folder:
        draft = Path(folder) / path.name
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
