"""Keeps glibc's allocator from holding memory that a gateway needs. Elsewhere these do nothing."""

import ctypes
import sys
from functools import cache

_M_ARENA_MAX = -8


@cache
def _libc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if sys.platform == "linux" else None


def use_one_arena() -> None:
    """Call before any thread starts: each would get a heap of its own, which only ever grows."""
    if mallopt := getattr(_libc(), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def give_back() -> None:
    if malloc_trim := getattr(_libc(), "malloc_trim", None):
        malloc_trim(0)
