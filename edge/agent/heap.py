"""Keeps glibc's allocator from holding memory that a gateway needs. Elsewhere these do nothing."""

import ctypes
import sys
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_SCRATCH_BYTES = 512 * 1024  # above the arrays that a second of waveforms needs


@cache
def _libc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if sys.platform == "linux" else None


def use_one_arena() -> None:
    """Call before any thread starts: each would get a heap of its own, which only ever grows."""
    if mallopt := getattr(_libc(), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def keep_scratch_space() -> None:
    """Else each waveform's arrays go back to the kernel, and faulting them in again doubles its cost."""
    if mallopt := getattr(_libc(), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _SCRATCH_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 8 * _SCRATCH_BYTES)


def give_back() -> None:
    if malloc_trim := getattr(_libc(), "malloc_trim", None):
        malloc_trim(0)
