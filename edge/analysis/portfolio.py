"""Backtests of many sites side by side."""

from dataclasses import dataclass
from datetime import date
from typing import Any

from edge.analysis.backtest import BacktestStrategy, run_backtest
from edge.errors import InputError
from edge.site.model import Site
from edge.tariff.prices import Tariff
from edge.timebase.series import Profile


@dataclass(frozen=True, slots=True)
class SiteJob:
    site: Site
    tariff: Tariff
    data: Profile
    days: tuple[date, date]
    strategy: BacktestStrategy | None


def backtest_site(job: SiteJob) -> dict[str, Any]:
    """One site's bad data is its own result, and does not lose the others' work."""
    try:
        return run_backtest(job.site, job.tariff, job.data, job.days, job.strategy).to_json()
    except InputError as error:
        return {"site": job.site.site.id, "error": str(error)}
