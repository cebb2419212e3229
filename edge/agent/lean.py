"""Keeps libraries from loading parts that the agent never uses. Call these before the heavy imports."""

import importlib.util
import sys


def leave_out_compressors() -> None:
    _leave_out("_bz2", "_lzma")


def leave_out_openssl() -> None:
    """Only where Python has hashes of its own; some distributions build it without."""
    if importlib.util.find_spec("_sha2") or importlib.util.find_spec("_sha512"):
        _leave_out("_hashlib")


def _leave_out(*optional_modules: str) -> None:
    """Extension modules that the standard library tries to import, and manages without."""
    for name in optional_modules:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]


def leave_out_http_client() -> None:
    """aiohttp's `__init__` loads its client and the system's certificates (4 MB); the page needs neither."""
    import mimetypes

    if "aiohttp" not in sys.modules and (spec := importlib.util.find_spec("aiohttp")):
        package = sys.modules["aiohttp"] = importlib.util.module_from_spec(spec)
        vars(package)["__version__"] = ""  # only for a Server header, which the page replaces
    mimetypes.knownfiles = []  # it would also read the system's media types; the page names its own
