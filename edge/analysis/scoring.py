"""Scores the forecasts that a replay used against what then happened."""

import numpy as np

from edge.planning.planner import SHORT_HORIZON_S, PlanResult
from edge.timebase.series import HOUR_S, Floats, Profile


class ForecastScore:
    def __init__(self, actual: Profile) -> None:
        self._actual = actual
        self._sums: dict[str, tuple[float, int]] = {}
        self._next_short_s = 0.0

    def add(self, result: PlanResult) -> None:
        plan = result.plan
        if plan.stage == "day_ahead":
            self._score("day_ahead", plan.edges_s, result.forecast.expected)
        elif plan.made_s >= self._next_short_s:  # once an hour is sample enough
            self._next_short_s = plan.made_s + HOUR_S
            edges_s = result.forecast.start_s + np.linspace(0, SHORT_HORIZON_S, 9)
            self._score("two_hour", edges_s, result.forecast.expected)

    def _score(self, horizon: str, edges_s: Floats, expected: Profile) -> None:
        for target in ("load", "pv"):
            errors_kw = np.abs(
                getattr(expected, target).means(edges_s) - getattr(self._actual, target).means(edges_s)
            )
            total_kw, count = self._sums.get(name := f"{target}_{horizon}_mae_kw", (0.0, 0))
            self._sums[name] = (
                total_kw + float(np.nansum(errors_kw)),
                count + int(np.isfinite(errors_kw).sum()),
            )

    def errors(self) -> dict[str, float]:
        return {name: total_kw / count for name, (total_kw, count) in self._sums.items() if count}
