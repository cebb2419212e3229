"""Sites and data that tests share."""

import copy
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import pytest

from edge.site.model import Site

SHARED = Path(__file__).resolve().parents[2] / "shared"

# The library microgrid of Jeong et al. (2019), Tables 3 and 4.
PAPER = {
    "site": {"id": "library", "timezone": "Asia/Seoul"},
    "grid": {"contracted_kw": 2000},
    "pv": {"rated_kw": 100},
    "battery": [
        {
            "id": "ess1",
            "capacity_kwh": 250,
            "max_charge_kw": 125,
            "max_discharge_kw": 250,
            "charge_efficiency": 0.8,
            "discharge_efficiency": 0.8,
            "soc_hard": [0.1, 0.9],
            "soc_soft": [0.2, 0.8],
            "day_ahead_margin": 0.05,
            "initial_soc": 0.5,
        }
    ],
    "tariff": {
        "export_price": "import",
        "energy": [
            {"price": 0.0487, "hours": ["23:00-09:00"]},
            {"price": 0.0687, "hours": ["09:00-10:00", "12:00-13:00", "17:00-23:00"]},
            {"price": 0.0948, "hours": ["10:00-12:00", "13:00-17:00"]},
        ],
    },
}


def make_site(**sections):
    """The paper's site. A dict is merged into its section (for `battery`, the first); a list replaces it."""
    document = copy.deepcopy(PAPER)
    for name, change in sections.items():
        if isinstance(change, dict):
            (document["battery"][0] if name == "battery" else document.setdefault(name, {})).update(change)
        else:
            document[name] = change
    return Site.model_validate(document)


def epoch(iso):
    return int(datetime.fromisoformat(iso).timestamp())


def shared_file(relative):
    """A file of the public data beside the checkout; the test skips without it."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}, which is not part of the project")
    return path


def run_cli(*arguments, **options):
    command = [sys.executable, "-m", "edge", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)
