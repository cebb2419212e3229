"""Which stage is due, and which plan is in force."""

from dataclasses import dataclass

from edge.scheduling.plan import Plan, Stage
from edge.site.model import Site
from edge.timebase.series import HOUR_S, SLOT_S, floor_to

RETRY_AFTER_S = 30
FRESH_FOR_S = 2 * SLOT_S
LAST_PLAN_FOR_S = 6 * HOUR_S


@dataclass(frozen=True, slots=True)
class InForce:
    plan: Plan
    step: int
    fresh: bool


class Timetable:
    def __init__(self, site: Site) -> None:
        self._calendar = site.calendar()
        self._second_stage: Stage = "economic" if site.control.strategy == "economic" else "hour_ahead"
        self._day_plans: list[Plan] = []  # today's, and tomorrow's in the last minutes of a day
        self.current: Plan | None = None
        self.failures: dict[Stage, str] = {}
        self._asked_s: dict[Stage, float] = {}
        self._outdated = False

    def day_ahead(self, ts_s: float) -> Plan | None:
        return next((plan for plan in reversed(self._day_plans) if plan.step_at(ts_s) is not None), None)

    def outdate(self) -> None:
        """Ask for the second stage again at once: what it planned on has changed."""
        self._outdated = True

    def take_due(self, now_s: float) -> tuple[Stage, float] | None:
        """The stage to run now, and from when it is to plan."""
        day_ahead = self.day_ahead(now_s)
        if day_ahead is None and self._may_retry("day_ahead", now_s):
            return self._ask("day_ahead", now_s, now_s)
        stage = self._second_stage
        if stage == "economic" or (day_ahead is not None and not self._follows_day_ahead(now_s)):
            new_slot = floor_to(self._asked_s.get(stage, -SLOT_S), SLOT_S) != floor_to(now_s, SLOT_S)
            if new_slot or self._outdated or (stage in self.failures and self._may_retry(stage, now_s)):
                self._outdated = False
                return self._ask(stage, now_s, now_s)
        if day_ahead is not None and day_ahead.end_s - now_s <= SLOT_S:
            tomorrow_s = day_ahead.end_s
            if self.day_ahead(tomorrow_s) is None and self._may_retry("day_ahead", now_s):
                return self._ask("day_ahead", now_s, tomorrow_s)
        return None

    def _follows_day_ahead(self, now_s: float) -> bool:
        """In the published method, the first five minutes of each hour have no second stage."""
        return self._second_stage == "hour_ahead" and now_s - self._calendar.hour_start_s(now_s) < SLOT_S

    def _may_retry(self, stage: Stage, now_s: float) -> bool:
        return stage not in self._asked_s or not 0 <= now_s - self._asked_s[stage] < RETRY_AFTER_S

    def _ask(self, stage: Stage, now_s: float, start_s: float) -> tuple[Stage, float]:
        self._asked_s[stage] = now_s
        return stage, start_s

    def accept(self, plan: Plan) -> None:
        self.failures.pop(plan.stage, None)
        if plan.stage == "day_ahead":
            self._day_plans = [*(kept for kept in self._day_plans[-1:] if kept.end_s != plan.end_s), plan]
        elif plan.stage == self._second_stage:
            self.current = plan

    def in_force(self, now_s: float) -> InForce | None:
        healthy = self._second_stage not in self.failures
        plan = self.current
        if plan and (step := plan.step_at(now_s)) is not None and now_s - plan.made_s <= LAST_PLAN_FOR_S:
            return InForce(plan, step, healthy and now_s - plan.made_s <= FRESH_FOR_S)
        plan = self.day_ahead(now_s)
        if plan and (step := plan.step_at(now_s)) is not None:
            just_made = now_s - plan.made_s <= FRESH_FOR_S
            if self._second_stage == "hour_ahead":
                return InForce(
                    plan,
                    step,
                    healthy
                    and (
                        just_made or self._follows_day_ahead(now_s - SLOT_S) or self._follows_day_ahead(now_s)
                    ),
                )
            if now_s - plan.made_s <= LAST_PLAN_FOR_S:
                return InForce(plan, step, healthy and just_made)
        return None

    def plans(self) -> list[Plan]:
        return [*self._day_plans, *([self.current] if self.current else [])]
