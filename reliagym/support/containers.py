"""The memory and the processors that Linux control groups, of version 1 or 2, allow this process."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

_MEMORY_CAPS = ("memory.max", "memory.high", "memory.limit_in_bytes")  # above `high` a process all but stops
# Anonymous and shared pages count as used, but not the file cache, which the kernel gives back.
_HELD = re.compile(r"^(?:anon|shmem|total_rss|total_shmem) (\d+)", re.MULTILINE)


def memory_room(root: Path = Path("/")) -> list[int]:
    """The bytes left under each limit."""
    room = []
    for folder in _groups(root, "memory"):
        held = sum(map(int, _HELD.findall(_text(folder / "memory.stat"))))
        room += [int(cap) - held for name in _MEMORY_CAPS if (cap := _text(folder / name)).isdigit()]
    return room


def processor_quotas(root: Path = Path("/")) -> list[int]:
    """The processors that each quota pays for, rounded up."""
    quotas = []
    for folder in _groups(root, "cpu"):
        text = (
            _text(folder / "cpu.max") or f"{_text(folder / 'cpu.cfs_quota_us')} {_text(folder / 'cpu.cfs_period_us')}"
        )
        if match := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", text):  # no quota reads "max", or -1
            quotas.append(math.ceil(int(match[1]) / int(match[2])))
    return quotas


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the groups that hold this process, from its own outwards."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mounts = {controller, controllers} if controllers else {""}  # such as cpu, a link to cpu,cpuacct
            own = Path(group.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / mount / each for mount in mounts for each in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
