import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNIT = Path(__file__).parents[2] / "deploy/systemd/microgrid-edge.service"

pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")


def analyze(*arguments):
    return subprocess.run(
        ["systemd-analyze", *map(str, arguments)], capture_output=True, text=True, check=False
    )


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    installed = UNIT.read_text().replace("/opt/microgrid-edge/bin", str(Path(sys.executable).parent))
    (unit := tmp_path / UNIT.name).write_text(installed)
    done = analyze("verify", "--man=no", unit)
    # An unknown key is only a warning, and other units of this machine may have theirs.
    assert (done.returncode, [line for line in done.stderr.splitlines() if UNIT.name in line]) == (0, [])


def test_the_unit_is_hardened():
    if "--offline" not in analyze("--help").stdout:
        pytest.skip("needs systemd 250 or later")
    done = analyze("security", "--offline=true", "--threshold=15", UNIT)
    assert done.returncode == 0, done.stdout
