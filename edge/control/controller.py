"""The controller that the agent, the backtest and the fault simulation all drive.

A driver calls `observe` with each snapshot, hands any `plan_request` to a planner, gives the answer
to `accept` or `plan_failed`, and sends what `decide` returns.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from edge.control.clock import ClockWatch
from edge.control.curtailment import pv_limit, pv_limit_while_idle
from edge.control.decision import Decision, Mode, Setpoint
from edge.control.envelope import Envelope
from edge.control.inputs import Inputs
from edge.control.intent import Intent, Intents
from edge.control.island import LoadShedder
from edge.control.meter import MeterLedger
from edge.control.operator import Command, Overrides
from edge.control.timetable import Timetable
from edge.scheduling.plan import Plan, PlanRequest
from edge.site.model import Site
from edge.tariff.prices import Tariff
from edge.telemetry.snapshot import Snapshot

STATE_FORMAT = 1
WRONG_CLOCK = (
    "the clock is earlier than a time already seen, so no schedule is run; check time synchronisation"
)


class Controller:
    def __init__(self, site: Site, tariff: Tariff) -> None:
        self.site = site
        self.meter = MeterLedger(tariff, site.control.exposure_seconds)
        self.timetable = Timetable(site)
        self.overrides = Overrides()
        self.clock_credible = True
        self._inputs = Inputs(site)
        self._intents = Intents(site, self._inputs, self.meter)
        self._envelope = Envelope(site)
        self._shedder = LoadShedder(site)
        self._clock = ClockWatch()
        self._pending: PlanRequest | None = None
        self._islanded_at_s = -math.inf
        self._pv_limit_kw: float | None = None

    @property
    def shadow(self) -> bool:
        return self.site.control.shadow if self.overrides.shadow is None else self.overrides.shadow

    @property
    def reserves_soc(self) -> list[float]:
        chosen = self.overrides.reserve_soc
        return [min(chosen.get(unit.id, unit.reserve_soc), unit.soc_soft[1]) for unit in self.site.battery]

    def command(self, command: Command, now_s: float) -> str:
        """Says what the command did, or raises CommandError."""
        outcome = self.overrides.apply(self.site, command, now_s)
        self.timetable.outdate()
        return outcome

    def observe(self, snapshot: Snapshot) -> None:
        now_s, latest_s = snapshot.now_s, self._clock.latest_s
        self.clock_credible = self._clock.is_credible(now_s)
        if self._clock.latest_s < latest_s:
            self.meter.forget_after(now_s)
        if self.clock_credible:
            self.meter.record(now_s, snapshot.grid_kw)
        self.overrides.expire(now_s)
        if self._inputs.take(snapshot):
            self.timetable.outdate()

    def plan_request(self) -> PlanRequest | None:
        """The stage that is due, if any. Until it is answered, no other is asked for."""
        inputs, snapshot = self._inputs, self._inputs.snapshot
        now_s = snapshot.now_s
        able = snapshot.connected and self.clock_credible and any(inputs.states) and not inputs.site_faults()
        due = self.timetable.take_due(now_s) if able and self._pending is None else None
        if due is None:
            return None
        stage, start_s = due
        units = zip(self.site.battery, inputs.states, strict=True)
        soc = np.array([state.soc if state else unit.initial_soc for unit, state in units])
        if start_s > now_s and (in_force := self.timetable.in_force(start_s - 1)):
            soc = in_force.plan.soc[:, in_force.step]
        max_charge_kw, max_discharge_kw = np.array(inputs.power_limits_kw()).T
        # Output that sits at its limit says nothing about the sun, so the forecast stands in for it.
        curtailed = (
            self._pv_limit_kw is not None
            and abs(inputs.mean_pv.value - self._pv_limit_kw) < 0.05 * self._pv_limit_kw + 1e-9
        )
        measured_kwh = self.meter.assumed_import_kwh(now_s, max(snapshot.grid_kw or 0.0, 0.0))
        self._pending = PlanRequest(
            stage=stage,
            now_s=now_s,
            start_s=start_s,
            soc=soc,
            max_charge_kw=max_charge_kw,
            max_discharge_kw=max_discharge_kw,
            reserve_soc=np.array(self.reserves_soc),
            load_kw=inputs.mean_load.value,
            pv_kw=None if curtailed else inputs.mean_pv.value,
            peaks={name: dict(by_month) for name, by_month in self.meter.peaks.items()},
            measured_import_kwh=measured_kwh if start_s == now_s else 0.0,
            day_ahead=self.timetable.day_ahead(now_s),
        )
        return self._pending

    def accept(self, plan: Plan) -> None:
        self._pending = None
        self.timetable.accept(plan)

    def plan_failed(self, cause: str) -> None:
        """The pending request will get no plan: the solver failed, overran or died."""
        if self._pending:
            self.timetable.failures[self._pending.stage] = cause
        self._pending = None

    def decide(self) -> Decision:
        """The setpoints for the snapshot last observed."""
        inputs, snapshot = self._inputs, self._inputs.snapshot
        now_s = snapshot.now_s
        site_faults, battery_faults = inputs.site_faults(), inputs.battery_faults()
        causes = [*site_faults, *battery_faults.values()]
        if snapshot.connected:
            self._shedder.connected(now_s)
        else:
            causes.append("the grid is disconnected")
            self._islanded_at_s = now_s
            if any(inputs.states) and not self.overrides.paused:
                self._shedder.islanded(now_s, inputs.supply(), snapshot.loads_kw)
        if self.overrides.paused:
            decision = self._disabled(Mode.PAUSED, "paused by an operator", {})
        elif site_faults or not any(inputs.states):
            decision = self._disabled(Mode.DISABLED, "; ".join(site_faults), battery_faults)
        else:
            intent = self._grid_intent(causes) if snapshot.connected else self._intents.islanded()
            decision = self._enabled(intent, battery_faults)
        inputs.commanded([0.0 if self.shadow else setpoint.power_kw for setpoint in decision.setpoints])
        self._pv_limit_kw = decision.pv_limit.limit_kw if decision.pv_limit and not self.shadow else None
        return replace(
            decision, causes=tuple(causes), loads=self._shedder.commands(now_s), shadow=self.shadow
        )

    def _disabled(self, mode: Mode, reason: str, battery_faults: dict[str, str]) -> Decision:
        units, snapshot = self.site.battery, self._inputs.snapshot
        setpoints = tuple(Setpoint(unit.id, 0.0, False, reason or battery_faults[unit.id]) for unit in units)
        # Without a grid meter, no load can be counted on to take the PV.
        load_kw = 0.0 if snapshot.grid_kw is None else self._inputs.load.value_kw
        limit = pv_limit_while_idle(self._envelope, len(units), load_kw) if self.site.pv.curtailable else None
        return Decision(snapshot.now_s, mode, setpoints, pv_limit=limit)

    def _grid_intent(self, causes: list[str]) -> Intent:
        """The highest rung of the ladder that holds; adds to `causes` why it is not the top one."""
        now_s, failures = self._inputs.snapshot.now_s, self.timetable.failures
        causes += [f"the {stage.replace('_', '-')} stage failed: {why}" for stage, why in failures.items()]
        in_force = self.timetable.in_force(now_s) if self.clock_credible else None
        if not self.clock_credible:
            causes.append(WRONG_CLOCK)
        elif not failures and not (in_force and in_force.fresh):
            causes.append("the plan is out of date" if in_force else "there is no plan yet")
        reserves_soc, manual = self.reserves_soc, self.overrides.manual
        intent = (
            self._intents.following(in_force, reserves_soc) if in_force else self._intents.safe(reserves_soc)
        )
        if manual:
            manual_kw = {
                n: manual[unit.id].power_kw for n, unit in enumerate(self.site.battery) if unit.id in manual
            }
            intent = replace(intent, manual_kw=manual_kw)
        if 0 <= now_s - self._islanded_at_s < self.site.island.return_seconds:
            intent = replace(
                intent, handed_back=(now_s - self._islanded_at_s) / self.site.island.return_seconds
            )
        return intent

    def _enabled(self, intent: Intent, battery_faults: dict[str, str]) -> Decision:
        site, inputs, snapshot = self.site, self._inputs, self._inputs.snapshot
        net_kw, pv_kw, connected = inputs.net.value_kw, snapshot.pv_kw or 0.0, snapshot.connected
        ranges = self._envelope.ranges(
            inputs.states, self.reserves_soc if connected else [0.0] * len(site.battery)
        )
        wanted_kw, reason = intent.powers_kw(net_kw)
        limited = self._envelope.apply(wanted_kw, ranges, net_kw + pv_kw, pv_kw, connected=connected)
        suffix = f"; changed by {limited.by}" if limited.by else ""
        setpoints = []
        for n, (unit, power_kw) in enumerate(zip(site.battery, limited.powers_kw, strict=True)):
            if unit.id in battery_faults:
                setpoints.append(Setpoint(unit.id, 0.0, False, battery_faults[unit.id]))
            else:
                why = "manual setpoint" if n in intent.manual_kw else reason
                setpoints.append(Setpoint(unit.id, power_kw + 0.0, True, why + suffix))
        limit = None
        if site.pv.curtailable:
            limit = pv_limit(
                self._envelope, intent, ranges, inputs.load.value_kw, max(site.pv.rated_kw, pv_kw)
            )
        return Decision(
            snapshot.now_s,
            Mode.MANUAL if intent.manual_kw else intent.mode,
            tuple(setpoints),
            grid_target_kw=net_kw - sum(limited.powers_kw) if connected else None,
            pv_limit=limit,
            autonomy_hours=None if connected else inputs.supply().autonomy_hours,
        )

    def to_json(self) -> dict[str, Any]:
        """What must outlast a restart, apart from `timetable.plans()`."""
        return {
            "format": STATE_FORMAT,
            "meter": self.meter.to_json(),
            "overrides": self.overrides.model_dump(),
            "latest_s": self._clock.latest_s,
        }

    def restore(self, document: dict[str, Any], plans: list[Plan]) -> None:
        """Raises ValueError for a state that cannot be read. Plans for other batteries are left out."""
        if document.get("format") != STATE_FORMAT:
            raise ValueError(f"a controller state of format {document.get('format')!r} cannot be read")
        try:
            self.overrides = Overrides.model_validate(document["overrides"])
            self.meter.restore(document["meter"])
            self._clock.latest_s = float(document["latest_s"])
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"the stored controller state is damaged: {error}") from error
        for plan in plans:
            if len(plan.battery_kw) == len(self.site.battery):
                self.timetable.accept(plan)
