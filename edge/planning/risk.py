"""The price of forecast risk under one peak charge: which import to hold now, and what energy is worth."""

from dataclasses import dataclass

import numpy as np

from edge.planning.month_peak import LaterPeak
from edge.planning.storage import PooledStorage, deepest_draw_kwh, lowest_level_kw
from edge.timebase.series import Flags, Floats

LEVELS = 14
RESERVE_TIERS = 12
REGRET = 1.0  # kW added to the peak for each kW by which the level first held proves too low
FREE_CHANCE = 0.03  # a peak that the month will pass with all but this chance costs next to nothing
CAP_SLOPE = 0.02
RESERVE_GAIN = 1.0
_CANDIDATES = 48


@dataclass(frozen=True, slots=True, eq=False)
class Exposure:
    """What can happen to one charge in one month. Paths have time on axis 0, a scenario a column."""

    price_per_kw: float
    paid_kw: float
    later: LaterPeak
    applies: Flags
    net_kw: Floats
    weights: Floats
    hours: Floats
    most_charge_kw: Floats | float


@dataclass(frozen=True, slots=True, eq=False)
class Risk:
    cap_kw: float
    reserve_value_per_kwh: Floats  # for equal tiers of the store, from the bottom


def assess(exposure: Exposure, storage: PooledStorage) -> Risk:
    later, applies = exposure.later, exposure.applies
    floor_kw = max(exposure.paid_kw, later.quantile_kw(FREE_CHANCE))
    net_kw = np.where(applies[:, None], exposure.net_kw, -np.inf).astype(np.float32)
    highest_kw = net_kw.max(axis=0).astype(float)
    if highest_kw.max() <= floor_kw + 1e-6 or storage.capacity_kwh <= 0:
        return Risk(floor_kw, np.zeros(RESERVE_TIERS))
    floor_kw = max(floor_kw, _certain_peak_kw(net_kw, exposure.hours, storage))
    levels_kw = np.linspace(floor_kw, highest_kw.max() + 1e-3, LEVELS)

    # Axes: time, scenario, level. The first step is the same in every scenario.
    drawn_kwh = storage.drawn_kw(net_kw[:, :, None] - levels_kw.astype(np.float32), exposure.most_charge_kw)
    drawn_kwh *= exposure.hours.astype(np.float32)[:, None, None]
    first_kwh = drawn_kwh[0, 0].astype(float)
    ahead_kwh = np.cumsum(drawn_kwh[1:], axis=0)
    needed_kwh = np.maximum(ahead_kwh.max(axis=0), 0).astype(float)
    # What no energy held now can change: the store is too small or too weak for it.
    unavoidable_kw = np.maximum(
        lowest_level_kw(levels_kw, deepest_draw_kwh(ahead_kwh), storage.capacity_kwh),
        highest_kw - storage.max_discharge_kw,
    )

    def expected_cost(held_kw: Floats | float, reachable_kw: Floats) -> Floats:
        """Of holding a level now, when `reachable_kw` is what hindsight would hold in each scenario."""
        regretted_kw = reachable_kw + REGRET * np.maximum(reachable_kw - held_kw, 0)
        final_kw = np.maximum(np.maximum(np.minimum(regretted_kw, highest_kw), unavoidable_kw), held_kw)
        return exposure.price_per_kw * later.expected_peak_kw(final_kw) @ exposure.weights

    reachable_kw = lowest_level_kw(levels_kw, needed_kwh + first_kwh, storage.energy_kwh)
    candidates_kw = np.linspace(floor_kw, reachable_kw.max(), _CANDIDATES)
    costs = expected_cost(candidates_kw[:, None], reachable_kw)
    cap_kw = float(candidates_kw[(costs - CAP_SLOPE * exposure.price_per_kw * candidates_kw).argmin()])

    energies_kwh = np.linspace(0, storage.capacity_kwh, RESERVE_TIERS + 1)
    costs = expected_cost(cap_kw, lowest_level_kw(levels_kw, needed_kwh, energies_kwh[:, None, None]))
    value = -np.diff(costs) / energies_kwh[1]
    # A lower tier must be worth at least a higher one, or the LP would fill them out of order.
    return Risk(cap_kw, RESERVE_GAIN * np.maximum.accumulate(value[::-1])[::-1].clip(0))


def _certain_peak_kw(net_kw: Floats, hours: Floats, storage: PooledStorage) -> float:
    """A level that even the mildest scenario must reach; it keeps the levels searched close together."""
    span = min(12, len(hours) - 1)
    mildest_kw = net_kw[1:].min(axis=1).clip(-1e6).astype(float)
    mean_kw = np.convolve(mildest_kw, np.full(span, 1 / span), "valid").max()
    return float(mean_kw - storage.capacity_kwh / (span * hours[1]))
