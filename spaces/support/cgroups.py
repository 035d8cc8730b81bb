"""The memory limits that Linux's control groups put on this process, as in a container or a SLURM job."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MOUNT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
#: For version 2 and version 1: the controller, the file with the limit, and the statistic of memory in use.
#: That statistic leaves out the file cache, which the kernel gives up on demand.
_VERSIONS = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def room_in_cgroups(own_use: int) -> float:
    """The bytes left under the tightest limit. A group's limit binds all the groups inside it."""
    room = math.inf
    for controller, limit, statistic in _VERSIONS:
        for folder in _enclosing_groups(controller):
            with suppress(OSError, ValueError):  # No such file, or "max".
                room = min(room, int((folder / limit).read_text()) - max(own_use, _used(folder, statistic)))
    return max(room, 0.0)


def _enclosing_groups(controller: str) -> Iterator[Path]:
    yield _MOUNT / controller  # A container sees its own group here, whatever the membership calls it.
    for line in _lines(_MEMBERSHIP):
        controllers, _, name = line.partition(":")[2].partition(":")
        if controller in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            yield from (_MOUNT / controller / part for part in (group, *group.parents))


def _used(folder: Path, statistic: str) -> int:
    return sum(int(line.split()[1]) for line in _lines(folder / "memory.stat") if line.startswith(f"{statistic} "))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
