"""Work through a large array a piece at a time.

Its temporaries then stay in the cache. Whole ones would be fresh memory, which can cost more than
the arithmetic.
"""

_CACHED_VALUES = 2**15


def pieces(count: int, width: float = 1) -> list[slice]:
    """At least one slice. Together they cover ``count`` items of about ``width`` values each."""
    step = 1 + int(_CACHED_VALUES / max(width, 1))
    return [slice(first, min(first + step, count)) for first in range(0, count or 1, step)]
