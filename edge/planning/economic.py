"""The second stage of `economic`: the lowest expected bill over the next day and more."""

from dataclasses import replace

import numpy as np

from edge.forecast.result import SCENARIO_STEP_S, Forecast
from edge.planning.month_peak import MonthPeaks, metered_paths_kw
from edge.planning.risk import RESERVE_TIERS, Exposure, assess
from edge.planning.stages import (
    billed_problem,
    charged_months,
    soc_band,
    step_edges,
    target_grid_kw,
    with_live_first_step,
)
from edge.planning.storage import PooledStorage
from edge.scheduling.plan import PlanRequest
from edge.scheduling.problem import Problem, Reserve
from edge.site.model import Site
from edge.tariff.prices import Tariff
from edge.timebase.series import HOUR_S, Floats, floor_to

HORIZON_S = 25 * HOUR_S
HOLDING_VALUE = 1e-4  # an hour, as a share of the mean price
SPREAD = 1.0
TAIL = 0.0
TAIL_WEIGHT = 0.1
END_VALUE = 0.99


def economic_problem(
    site: Site, tariff: Tariff, request: PlanRequest, forecast: Forecast, month_peaks: MonthPeaks
) -> Problem:
    step_s = tariff.interval_s if tariff.interval_s % SCENARIO_STEP_S else SCENARIO_STEP_S
    interval_s = tariff.interval_start_s(request.now_s)
    # Ending with a meter interval keeps the last mean whole, and the model's shape the same.
    edges_s = step_edges(request.now_s, interval_s, step_s, interval_s + HORIZON_S)
    band = soc_band(site, request)
    problem = with_live_first_step(
        billed_problem(site, tariff, request, edges_s, forecast.expected, band), request
    )
    prices = problem.rates.import_price
    problem = replace(
        problem,
        end_value_per_kwh=END_VALUE * max(float(prices.min()), 0.0),
        holding_value_per_kwh_hour=HOLDING_VALUE * float(np.abs(prices).mean()) if problem.peaks else 0.0,
        waiting_value_per_kwh_hour=0.0 if problem.peaks else HOLDING_VALUE * float(np.abs(prices).mean()),
    )
    if site.control.deviation_price_per_kwh and request.day_ahead is not None:
        target_kw = target_grid_kw(request.day_ahead, edges_s)
        problem = replace(
            problem, target_grid_kw=target_kw, deviation_price=site.control.deviation_price_per_kwh
        )
    if not problem.peaks:
        return problem
    return _with_risk(problem, tariff, forecast, month_peaks, PooledStorage.of(site, request, band))


def _with_risk(
    problem: Problem, tariff: Tariff, forecast: Forecast, month_peaks: MonthPeaks, storage: PooledStorage
) -> Problem:
    now_s = float(problem.edges_s[0])
    count = min(forecast.net_scenarios_kw.shape[1], (HORIZON_S - tariff.interval_s) // SCENARIO_STEP_S)
    starts_s = floor_to(now_s, SCENARIO_STEP_S) + SCENARIO_STEP_S * np.arange(count)
    hours = np.diff(np.append(np.maximum(starts_s, now_s), starts_s[-1] + SCENARIO_STEP_S)) / HOUR_S
    steps = (problem.edges_s.searchsorted(starts_s, side="right") - 1).clip(0)
    net_kw, weights = _weighted_paths(forecast.net_scenarios_kw[:, :count].T)
    net_kw[0] = problem.load_kw[0] - problem.pv_kw[0]
    net_kw = metered_paths_kw(net_kw, starts_s, tariff)
    charged = charged_months(tariff, problem.rates)
    laters = [month_peaks.later_peak(tariff, charge, month, now_s, storage) for charge, month, _ in charged]
    likely_kw = [
        max(term.paid_kw, later.quantile_kw(0.5)) for term, later in zip(problem.peaks, laters, strict=True)
    ]
    terms, value = [], np.zeros(RESERVE_TIERS)
    for n, (term, later) in enumerate(zip(problem.peaks, laters, strict=True)):
        if not term.applies[steps].any():
            terms.append(term)
            continue
        most_charge_kw: Floats | float = storage.max_charge_kw
        if len(problem.peaks) > 1:
            # Recharging for this charge must not raise another.
            others = [
                np.where(other.applies[steps], likely_kw[m], np.inf)
                for m, other in enumerate(problem.peaks)
                if m != n
            ]
            room_kw = np.min(others, axis=0)[:, None] - net_kw
            most_charge_kw = room_kw.clip(0, storage.max_charge_kw).astype(np.float32)[:, :, None]
        exposure = Exposure(
            term.price_per_kw,
            term.paid_kw,
            later,
            term.applies[steps],
            net_kw,
            weights,
            hours,
            most_charge_kw,
        )
        risk = assess(exposure, storage)
        terms.append(replace(term, paid_kw=risk.cap_kw))
        value += risk.reserve_value_per_kwh
    return replace(
        problem,
        peaks=tuple(terms),
        first_interval_cap_kw=min((term.paid_kw for term in terms if term.applies[0]), default=None),
        reserve=Reserve(np.full(RESERVE_TIERS, storage.capacity_kwh / RESERVE_TIERS), value),
    )


def _weighted_paths(net_kw: Floats) -> tuple[Floats, Floats]:
    centre_kw = net_kw.mean(axis=1, keepdims=True)
    errors_kw = (net_kw - centre_kw) * SPREAD
    weights = np.ones(net_kw.shape[1])
    if TAIL:
        worst = np.argsort(errors_kw[:32].clip(0).sum(axis=0))[-8:]
        errors_kw = np.hstack([errors_kw, errors_kw[:, worst] * TAIL])
        weights = np.append(weights, np.full(len(worst), TAIL_WEIGHT))
    return centre_kw + errors_kw, weights / weights.sum()
