"""Which agent a folder belongs to."""

import contextlib
import re
import secrets
import sqlite3
from pathlib import Path

from edge.errors import InputError


def lock_folder(folder: Path) -> sqlite3.Connection | None:
    """Held until the result is closed or the process dies. None if the disk does not allow a lock.

    SQLite's lock, unlike flock, is portable and is not inherited by a worker that outlives the agent.
    """
    lock = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / "agent.lock"
        if path.exists() and path.stat().st_size:
            path.unlink()  # ours is always empty
        lock = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (sqlite3.Error, OSError) as error:
        if lock is not None:
            lock.close()
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise InputError(
                f"another agent is using {folder}; stop it, or give this one its own [storage] path"
            ) from None
        return None
    return lock


def agent_id(folder: Path) -> str:
    """Random, and kept outside the databases so that it survives their damage and is in no backup."""
    path = folder / "agent-id"
    with contextlib.suppress(OSError, UnicodeError):
        if re.fullmatch(r"[0-9a-f]{12}", known := path.read_text().strip()):
            return known
    fresh = secrets.token_hex(6)
    with contextlib.suppress(OSError):
        path.write_text(fresh + "\n")
    return fresh
