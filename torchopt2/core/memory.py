"""Whether an allocation can succeed, to refuse a problem before trying."""

import os

_ASSUMED = 1 << 36


def physical_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return _ASSUMED


def fits(doubles: float) -> bool:
    return 8 * doubles <= physical_bytes()
