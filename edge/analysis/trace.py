"""A backtest's steps as CSV."""

from typing import TextIO

import numpy as np

from edge.analysis.operation import Operation
from edge.site.model import Site

HEADER = "timestamp,load_kw,pv_kw,curtailed_kw,battery_kw,grid_kw,soc"


def write_trace(site: Site, operation: Operation, out: TextIO) -> None:
    """Several batteries are summed, and their SOC weighted by capacity. A gap has no row."""
    profile, iso = operation.profile, site.calendar().iso
    columns = [profile.load_kw, profile.pv_kw, operation.curtailed_kw, operation.battery_kw.sum(axis=0)]
    rows = np.column_stack([*columns, operation.grid_kw, operation.pooled_soc(site)]).round(9) + 0.0
    known = np.isfinite(rows).all(axis=1)
    out.write(HEADER + "\n")
    for ts_s, row in zip(profile.load.starts_s[known].tolist(), rows[known].tolist(), strict=True):
        out.write(f"{iso(ts_s)},{','.join(map(repr, row))}\n")
