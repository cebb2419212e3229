"""Check that a 64-bit ARM gateway can install the agent without a compiler. Needs the package index.

python scripts/check_wheels.py [3.11 3.12 ...]
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

PYTHONS = ("3.11", "3.12", "3.13", "3.14")
GLIBC_MINOR = 36  # Debian 12 and Raspberry Pi OS 12


def missing_wheels(requirements: list[str], python: str) -> str | None:
    """What pip says when it cannot do with wheels alone."""
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC_MINOR + 1))]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
        command += [f"--platform={platform}_aarch64" for platform in platforms]
        command += [f"--python-version={python}", f"--dest={folder}", *requirements]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    errors = [line for line in done.stderr.splitlines() if line.startswith("ERROR")]
    return "\n".join(errors or [done.stderr]) if done.returncode else None


def main() -> int:
    pyproject = Path(__file__).resolve().parents[1] / "pyproject.toml"
    requirements = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]["dependencies"]
    failed = False
    for python in sys.argv[1:] or PYTHONS:
        problem = missing_wheels(requirements, python)
        print(f"Python {python}: {problem or 'every dependency has an aarch64 wheel'}", flush=True)
        failed |= problem is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
