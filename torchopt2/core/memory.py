"""Whether an allocation can succeed, to refuse a problem before trying."""

import os
from contextlib import suppress
from pathlib import Path

_ASSUMED = 1 << 36
PROCESS, CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def usable_bytes() -> int:
    """Return the least of the physical memory, a container's limit, and what `ulimit` leaves."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return _ASSUMED
    return min([physical, *_container_limits(), *_address_space_left()])


def fits(doubles: float) -> bool:
    return doubles < 1e6 or 8 * doubles <= usable_bytes()


def _container_limits() -> list[int]:
    """Return the limits of this process's control group and its parents, in versions 1 and 2."""
    limits = []
    for line in _read(PROCESS / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            group, file = Path(name.lstrip("/")), "limit_in_bytes" if controllers else "max"
            folders = (CGROUPS / controllers / folder for folder in (group, *group.parents))
            limits += [_read(folder / f"memory.{file}").strip() for folder in folders]
    return [int(limit) for limit in limits if limit.isdecimal()]


def _address_space_left() -> list[int]:
    import resource

    pages = [int(word) for word in _read(PROCESS / "statm").split()] or [0] * 6
    in_use = {resource.RLIMIT_AS: pages[0], resource.RLIMIT_DATA: pages[5]}
    limits = {resource.getrlimit(kind)[0]: used for kind, used in in_use.items()}
    size = resource.getpagesize()
    return [most - size * used for most, used in limits.items() if most != resource.RLIM_INFINITY]


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text()
    return ""
