"""The scheduling model. Equation numbers are those of Jeong et al. (2019); see docs/method.md.

Flows are in kWh a step, so that a step's length is a bound and not a coefficient.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pulp import lpSum

from edge.scheduling.problem import Problem, Solution
from edge.scheduling.program import Block, Numbers, Program
from edge.site.model import Site
from edge.site.network import bus_of, load_shares
from edge.site.plant import Battery
from edge.timebase.series import HOUR_S, SLOT_S, Floats

# Of equally cheap plans, prefer the one that cycles and curtails least. As a share of the dearest kWh.
TIE_BREAK = 2e-6


@dataclass(frozen=True, slots=True)
class Shape:
    """All that the constraint matrix depends on. Problems of one shape share a warm model."""

    steps: int
    interval_starts: tuple[int, ...]
    interval_hours: tuple[float, ...]
    peak_terms: int
    reserve_tiers: int
    tracks: bool
    slides: bool
    largest_flow_kwh: float | None  # given when the model is to have its binaries
    grid_binaries: bool

    @classmethod
    def of(cls, problem: Problem, largest_flow_kwh: float | None = None) -> "Shape":
        starts, hours = problem.meter_intervals
        tiers = len(problem.reserve.tiers_kwh) if problem.reserve else 0
        tracks, slides = problem.target_grid_kw is not None, problem.slot_imports_kwh is not None
        grid_binaries = largest_flow_kwh is not None and bool(problem.export_pays_more.any())
        steps, peak_terms = len(problem.load_kw), len(problem.peaks)
        return cls(
            steps,
            tuple(starts),
            tuple(hours.tolist()),
            peak_terms,
            tiers,
            tracks,
            slides,
            largest_flow_kwh,
            grid_binaries,
        )


class _BatteryModel:
    def __init__(self, program: Program, unit: Battery, steps: int) -> None:
        self.unit = unit
        self.charge = program.add("charge", steps)
        self.discharge = program.add("discharge", steps)
        # Equations 13-18: stored energy is a part inside the soft band, plus a penalised part outside.
        self.in_band = program.add("in_band", steps)
        self.above_band = program.add("above_band", steps)
        self.below_band = program.add("below_band", steps)
        self.initial = program.add("initial", 1)
        self.final = program.add("final", 1)
        self.final_miss = program.add("final_miss", 2)
        self.stored = [self.in_band[t] + self.above_band[t] - self.below_band[t] for t in range(steps)]
        # Equations 7 and 20.
        program.require(
            after - before
            == unit.charge_efficiency * self.charge[t] - self.discharge[t] * (1 / unit.discharge_efficiency)
            for t, (before, after) in enumerate(pairwise([self.initial[0], *self.stored]))
        )
        # Equations 11 and 23.
        program.require([self.stored[-1] == self.final[0] + self.final_miss[0] - self.final_miss[1]])

    def fill(self, numbers: Numbers, problem: Problem, n: int, hours: Floats, tie_break: float) -> None:
        unit, penalties = self.unit, problem.penalties
        capacity_kwh = unit.capacity_kwh
        initial_kwh = problem.soc[n] * capacity_kwh
        soft_low, soft_high = problem.soft_band[n] * capacity_kwh
        firm_low, firm_high = problem.firm_band[n] * capacity_kwh
        wear = unit.wear_cost_per_kwh if problem.counts_bill else 0.0
        working_hours = hours if problem.resting is None else hours * ~problem.resting
        numbers.allow(self.charge, problem.max_charge_kw[n] * working_hours, tie_break)
        numbers.allow(self.discharge, problem.max_discharge_kw[n] * working_hours, wear + tie_break)
        numbers.allow(self.in_band, soft_high, -problem.holding_value_per_kwh_hour * hours, lower=soft_low)
        outside_price = penalties.soc_band_per_hour * hours
        numbers.allow(self.above_band, max(firm_high, initial_kwh) - soft_high, outside_price)
        numbers.allow(self.below_band, soft_low - min(firm_low, initial_kwh), outside_price)
        numbers.give(self.initial, initial_kwh)
        if problem.end_soc is None:
            numbers.allow(self.final, capacity_kwh, -problem.end_value_per_kwh * unit.discharge_efficiency)
        else:
            numbers.give(self.final, problem.end_soc[n] * capacity_kwh)
            numbers.allow(self.final_miss, np.inf, penalties.end_soc)


class Model:
    def __init__(self, site: Site, shape: Shape) -> None:
        self._site, self._shape = site, shape
        self.program = program = Program()
        self.bought = program.add("bought", shape.steps)
        self.sold = program.add("sold", shape.steps)
        self._curtailed = program.add("curtailed", shape.steps if site.pv.curtailable else 0)
        self.batteries = [_BatteryModel(program, unit, shape.steps) for unit in site.battery]
        self._grid = [self.bought[t] - self.sold[t] for t in range(shape.steps)]
        self._overloads: list[tuple[Block, float]] = []
        self._binaries: list[Block] = []
        self._balance_buses()
        self._meter_imports()
        self._slide_contract()
        self._track_target()
        self._value_reserve()
        self._limit(self.bought, site.grid.import_limit_kw)
        self._limit(self.sold, site.grid.export_limit_kw)
        if shape.largest_flow_kwh is not None:
            self._forbid_opposite_flows(shape.largest_flow_kwh)

    def _limit(self, flow: Block, limit_kw: float | None) -> None:
        if limit_kw is None:
            return
        within, over, under = (
            self.program.add(name, self._shape.steps) for name in ("within", "over", "under")
        )
        self.program.require(flow[t] == within[t] + over[t] - under[t] for t in range(self._shape.steps))
        self._overloads += [(within, limit_kw), (over, np.inf), (under, np.inf)]

    def _balance_buses(self) -> None:
        """Equations 6 and 19: what flows into a bus, without losses, meets its load less its PV."""
        site, program, steps = self._site, self.program, range(self._shape.steps)
        self._flows = [program.add("flow", len(steps)) for _ in site.line]
        for line, flow in zip(site.line, self._flows, strict=True):
            self._limit(flow, line.limit_kw)
        self._net_loads = {bus: program.add("net_load", len(steps)) for bus in load_shares(site)}
        for bus, net_load in self._net_loads.items():
            inflows = [flow for line, flow in zip(site.line, self._flows, strict=True) if line.to_bus == bus]
            outflows = [
                flow for line, flow in zip(site.line, self._flows, strict=True) if line.from_bus == bus
            ]
            if bus == bus_of(site, None):
                inflows.append(self.bought)
                outflows.append(self.sold)
            if bus == bus_of(site, site.pv.bus) and site.pv.curtailable:
                outflows.append(self._curtailed)
            for battery in self.batteries:
                if bus == bus_of(site, battery.unit.bus):
                    inflows.append(battery.discharge)
                    outflows.append(battery.charge)
            program.require(
                lpSum(flow[t] for flow in inflows) - lpSum(flow[t] for flow in outflows) == net_load[t]
                for t in steps
            )

    def _meter_imports(self) -> None:
        """Equations 2-5, and demand charges: each bounds a meter interval's mean import."""
        program, shape = self.program, self._shape
        count = len(shape.interval_starts)
        self._measured = program.add("measured", 1)
        metered = [
            lpSum(self.bought[t] for t in range(start, end))
            for start, end in pairwise([*shape.interval_starts, shape.steps])
        ]
        metered[0] = metered[0] + self._measured[0]
        self._over_contract = program.add("over_contract", count)
        contracted_kw = self._site.grid.contracted_kw
        program.require(
            metered[i] <= contracted_kw * hours + self._over_contract[i]
            for i, hours in enumerate(shape.interval_hours)
        )
        self._peaks = program.add("peak", shape.peak_terms)
        self._exempt = [program.add("exempt", count) for _ in range(shape.peak_terms)]
        for term, exempt in enumerate(self._exempt):
            program.require(
                metered[i] <= hours * self._peaks[term] + exempt[i]
                for i, hours in enumerate(shape.interval_hours)
            )
        self._first_cap = program.add("first_cap", 1)
        self._over_first_cap = program.add("over_first_cap", 1)
        program.require(
            [metered[0] <= shape.interval_hours[0] * (self._first_cap[0] + self._over_first_cap[0])]
        )

    def _slide_contract(self) -> None:
        """Equation 24: the mean of any three steps in a row, the measured ones included."""
        steps = self._shape.steps if self._shape.slides else 0
        self._slot_imports = measured = self.program.add("slot_import", 3)
        self._over_sliding = self.program.add("over_sliding", steps)
        slots = [measured[0], measured[1], measured[2] + self.bought[0], *self.bought.variables[1:]]
        most_kwh = self._site.grid.contracted_kw * 3 * SLOT_S / HOUR_S
        self.program.require(
            lpSum(slots[t : t + 3]) <= most_kwh + self._over_sliding[t] for t in range(steps)
        )

    def _track_target(self) -> None:
        """Equation 12: the absolute gap to the day-ahead grid power, as its two signs."""
        steps = self._shape.steps if self._shape.tracks else 0
        self._target, self._above_target, self._below_target = (
            self.program.add(name, steps) for name in ("target", "above_target", "below_target")
        )
        self.program.require(
            self._grid[t] == self._target[t] + self._above_target[t] - self._below_target[t]
            for t in range(steps)
        )

    def _value_reserve(self) -> None:
        self._reserve = self.program.add("reserve", self._shape.reserve_tiers)
        self._unusable = self.program.add("unusable", 1)
        deliverable = lpSum(
            battery.unit.discharge_efficiency * battery.stored[0] for battery in self.batteries
        )
        self.program.require([lpSum(self._reserve.variables) + self._unusable[0] <= deliverable])

    def _forbid_opposite_flows(self, largest_kwh: float) -> None:
        """Equations 9, 10, 21 and 22, and the same for import with export."""
        pairs = [(unit.charge, unit.discharge) for unit in self.batteries]
        for inward, outward in pairs + [(self.bought, self.sold)] * self._shape.grid_binaries:
            is_inward = self.program.add("is_inward", self._shape.steps, binary=True)
            self._binaries.append(is_inward)
            for t in range(self._shape.steps):
                self.program.require([inward[t] <= largest_kwh * is_inward[t]])
                self.program.require([outward[t] <= largest_kwh * (1 - is_inward[t])])

    def numbers(self, problem: Problem) -> Numbers:
        """The problem's bounds and prices; the prices are the objective, equations 1 and 12."""
        site, hours, rates = self._site, problem.hours, problem.rates
        numbers = Numbers(len(self.program.variables))
        billed = float(problem.counts_bill)
        tie_break = TIE_BREAK * (float(np.abs(rates.import_price).max()) * billed or 1.0)
        most_bought_kw, most_sold_kw = largest_grid_flows_kw(site, problem)
        # Never negative, or importing and exporting at once would earn it.
        haste = problem.waiting_value_per_kwh_hour * (problem.edges_s[-1] - problem.edges_s[1:]) / HOUR_S
        numbers.allow(self.bought, most_bought_kw * hours, rates.import_price * billed + haste)
        numbers.allow(self.sold, most_sold_kw * hours, haste - rates.export_price * billed)
        if site.pv.curtailable:
            # Tracking sees no prices, so it curtails only to keep a limit, not to meet its target.
            price = tie_break if problem.counts_bill else problem.penalties.limit / 2
            numbers.allow(self._curtailed, np.maximum(problem.pv_kw, 0) * hours, price + haste)
        for bus, share in load_shares(site).items():
            pv_kw = problem.pv_kw if bus == bus_of(site, site.pv.bus) else 0.0
            numbers.give(self._net_loads[bus], (share * problem.load_kw - pv_kw) * hours)
        for flow in self._flows:
            numbers.allow(flow, np.inf, lower=-np.inf)
        for block, limit_kw in self._overloads:
            if limit_kw == np.inf:
                numbers.allow(block, np.inf, problem.penalties.limit)
            else:
                numbers.allow(block, limit_kw * hours, lower=-limit_kw * hours)
        for n, battery in enumerate(self.batteries):
            battery.fill(numbers, problem, n, hours, tie_break)
        for block in self._binaries:
            numbers.allow(block, 1)
        self._fill_meter(numbers, problem)
        if problem.target_grid_kw is not None:
            prices = np.where(np.isnan(problem.target_grid_kw), 0.0, problem.deviation_price)
            numbers.give(self._target, np.nan_to_num(problem.target_grid_kw) * hours)
            numbers.allow(self._above_target, np.inf, prices)
            numbers.allow(self._below_target, np.inf, prices)
        if problem.reserve is not None:
            numbers.allow(self._reserve, problem.reserve.tiers_kwh, -problem.reserve.value_per_kwh)
            floors = zip(site.battery, np.minimum(problem.soft_band[:, 0], problem.soc), strict=True)
            unusable_kwh = sum(unit.capacity_kwh * unit.discharge_efficiency * soc for unit, soc in floors)
            numbers.give(self._unusable, unusable_kwh)
        return numbers

    def _fill_meter(self, numbers: Numbers, problem: Problem) -> None:
        numbers.give(self._measured, problem.measured_import_kwh)
        numbers.allow(self._over_contract, np.inf, problem.penalties.contract)
        if problem.slot_imports_kwh is not None:
            numbers.give(self._slot_imports, np.array(problem.slot_imports_kwh))
            numbers.allow(self._over_sliding, np.inf, problem.penalties.contract)
        prices = np.array([term.price_per_kw for term in problem.peaks])
        numbers.allow(self._peaks, np.inf, prices, lower=np.array([term.paid_kw for term in problem.peaks]))
        for term, exempt in zip(problem.peaks, self._exempt, strict=True):
            numbers.allow(exempt, np.where(term.applies[list(self._shape.interval_starts)], 0.0, np.inf))
        if problem.first_interval_cap_kw is None:
            numbers.allow(self._first_cap, np.inf)
        else:
            numbers.give(self._first_cap, problem.first_interval_cap_kw)
            numbers.allow(self._over_first_cap, np.inf, float(prices.sum()))

    def solution(self, problem: Problem, values: Floats, objective: float) -> Solution:
        hours = problem.hours

        def kwh(block: Block) -> Floats:
            return values[block.columns]

        units = self.batteries
        return Solution(
            battery_kw=np.array([(kwh(unit.discharge) - kwh(unit.charge)) / hours for unit in units]),
            soc=np.array(
                [
                    (kwh(b.in_band) + kwh(b.above_band) - kwh(b.below_band)) / b.unit.capacity_kwh
                    for b in units
                ]
            ),
            grid_kw=(kwh(self.bought) - kwh(self.sold)) / hours,
            curtailed_kw=kwh(self._curtailed) / hours if self._site.pv.curtailable else np.zeros(len(hours)),
            objective=objective,
        )


def largest_grid_flows_kw(site: Site, problem: Problem) -> tuple[Floats, Floats]:
    """The most that physics lets the site import and export in each step."""
    net_kw = problem.load_kw - problem.pv_kw
    curtailable_kw = np.maximum(problem.pv_kw, 0) if site.pv.curtailable else 0.0
    return (
        np.maximum(net_kw + curtailable_kw + problem.max_charge_kw.sum(), 0),
        np.maximum(problem.max_discharge_kw.sum() - net_kw, 0),
    )
