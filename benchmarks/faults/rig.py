"""What stands in for the broker and the agent's process. Everything that decides is the real code."""

import json
import random
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from edge.control.controller import Controller
from edge.control.decision import Decision
from edge.planning.planner import Planner
from edge.scheduling.plan import Plan, PlanRequest
from edge.scheduling.problem import PlanError, Problem, Solution
from edge.scheduling.solver import Solver
from edge.site.model import Site
from edge.tariff.prices import Tariff
from edge.telemetry.freshness import LiveInputs
from edge.telemetry.payloads import PayloadParser
from edge.telemetry.reading import Kind
from edge.telemetry.rejection import Rejection

_KINDS = {"grid": Kind.GRID, "pv": Kind.PV, "battery": Kind.BATTERY, "p": Kind.P_SENSOR}


class Message(NamedTuple):
    topic: str
    payload: dict[str, Any]
    retained: bool = False


class Wire:
    """One direction through the broker. It keeps the order of messages."""

    def __init__(self) -> None:
        self._queue: deque[tuple[float, Message]] = deque()

    def carry(self, now_s: float, messages: list[Message], delay_s: float | None) -> list[Message]:
        """What arrives now. The delay is infinite while the broker hangs, and None while it is dead."""
        if delay_s is None:
            self._queue.clear()
            return []
        self._queue.extend((now_s, message) for message in messages)
        arrived = []
        while self._queue and self._queue[0][0] + delay_s <= now_s:
            arrived.append(self._queue.popleft()[1])
        return arrived


class FaultyPlanner:
    def __init__(self, planner: Planner, rng: random.Random) -> None:
        self._planner, self._rng = planner, rng
        self.faults: set[str] = set()
        self.lies_believed = self.lies_caught = self.plans = 0
        self.own_failures: list[str] = []

    def plan(self, request: PlanRequest) -> Plan | str | None:
        """A plan, the cause of a failure, or None for no answer."""
        if "solver_hangs" in self.faults:
            return None
        if "solver_fails" in self.faults:
            return "the solver stopped"
        lies, solve = "solver_lies" in self.faults, Solver.solve

        def wrapped(solver: Solver, problem: Problem, **_: bool) -> Solution:
            # No search over binaries: it is slow, and its time limit would make a run unrepeatable.
            solution = solve(solver, problem, exact=False)
            return self._corrupt(solution) if lies else solution

        try:
            with mock.patch.object(Solver, "solve", wrapped):
                plan = self._planner.plan(request).plan
        except PlanError as error:
            self.lies_caught += lies
            self.own_failures += [] if lies else [str(error)]
            return str(error)
        self.plans += 1
        self.lies_believed += lies
        return plan

    def _corrupt(self, solution: Solution) -> Solution:
        at = np.arange(len(solution.grid_kw)) == self._rng.randrange(len(solution.grid_kw))
        overdrawn_kw = 5000.0 * at * self._rng.choice((-1, 1))
        changes: list[dict[str, Any]] = [
            {"grid_kw": solution.grid_kw + at},
            {"soc": solution.soc + 0.01 * at},
            {"battery_kw": np.where(at, np.nan, solution.battery_kw)},
            {"battery_kw": solution.battery_kw[:, 1:]},
            {"curtailed_kw": solution.curtailed_kw + 5000 * at, "grid_kw": solution.grid_kw + 5000 * at},
            {
                "battery_kw": solution.battery_kw + overdrawn_kw,
                "grid_kw": solution.grid_kw - len(solution.soc) * overdrawn_kw,
            },
        ]
        return replace(solution, **self._rng.choice(changes))


class Stored(NamedTuple):
    state: str
    plans: list[Plan]


class Agent:
    """One life of the agent's process. `now_s` is always the gateway's clock."""

    def __init__(self, site: Site, tariff: Tariff, planner: FaultyPlanner, stored: Stored | None) -> None:
        self.controller = Controller(site, tariff)
        self._site, self._planner = site, planner
        self._parser, self._inputs = PayloadParser(site), LiveInputs(site)
        self._solving_for_s: float | None = None
        self._answer: Plan | str | None = None
        if stored:
            plans = [Plan.from_json(json.loads(json.dumps(plan.to_json()))) for plan in stored.plans]
            self.controller.restore(json.loads(stored.state), plans)

    def stored(self) -> Stored:
        state = json.dumps(self.controller.to_json(), allow_nan=False)
        return Stored(state, self.controller.timetable.plans())

    def hear(self, now_s: float, message: Message) -> None:
        _, kind_name, device = message.topic.split("/")
        kind, payload = _KINDS[kind_name], json.dumps(message.payload).encode()
        reading = self._parser.reading(kind, device, payload, now_s, message.retained)
        if isinstance(reading, Rejection):
            self._inputs.note_rejection(kind, device, reading.message)
        else:
            self._inputs.take(reading)

    def cycle(self, now_s: float, tick_s: float) -> Decision:
        self.controller.observe(self._inputs.snapshot(now_s))
        self._plan(tick_s)
        decision = self.controller.decide()
        self._inputs.note_grid_target(decision.grid_target_kw)
        return decision

    def _plan(self, tick_s: float) -> None:
        """A solve takes a tick when ticks are seconds, and no time otherwise."""
        controller, deadline_s = self.controller, self._site.control.solver_deadline_seconds
        if self._solving_for_s is not None:
            self._solving_for_s += tick_s
            if self._answer is None and self._solving_for_s < deadline_s:
                return
            self._hand_over()
        while request := controller.plan_request():
            self._answer, self._solving_for_s = self._planner.plan(request), 0.0
            if self._answer is None or tick_s < deadline_s:
                return
            self._hand_over()

    def _hand_over(self) -> None:
        self._solving_for_s = None
        if isinstance(self._answer, Plan):
            self.controller.accept(self._answer)
        else:
            self.controller.plan_failed(self._answer or "the solver passed its deadline")


def control_messages(decision: Decision, valid_s: float) -> list[Message]:
    if decision.shadow:
        return []
    stamp = {"ts": decision.now_s, "valid_until": decision.now_s + valid_s}
    messages = [
        Message(
            f"control/battery/{setpoint.battery}",
            stamp | {"power_kw": setpoint.power_kw, "enable": setpoint.enable, "reason": setpoint.reason},
        )
        for setpoint in decision.setpoints
    ]
    if decision.pv_limit:
        limit = {"enable": True, "limit_kw": decision.pv_limit.limit_kw}
        messages.append(Message("control/pv/pv1", stamp | limit))
    return messages + [
        Message(f"control/load/{load.sensor}", stamp | {"shed": load.shed}) for load in decision.loads
    ]
