"""Load as a sum of meters that do not report at the same moment."""

import math
from collections import deque


class SkewFilter:
    """Follows the sum at once, except as far as our own recent moves could explain a change.

    While the battery moves, one meter shows it before another and the sum jumps although the load
    has not. Acting on that jump is what makes a loop oscillate, so that part is low-pass filtered.
    """

    def __init__(self, settle_s: float) -> None:
        self._settle_s = settle_s
        self._moves: deque[tuple[float, float]] = deque(maxlen=512)
        self._at_s = -math.inf
        self.value_kw = 0.0
        self.jitter_kw = 0.0  # the typical change of the sum within `settle_s`
        self._slow_kw = 0.0

    def note_move(self, now_s: float, own_kw: float) -> None:
        """Record a power of our own making, commanded or measured."""
        if self._settle_s:
            self._moves.append((now_s, own_kw))

    def update(self, now_s: float, sum_kw: float) -> float:
        elapsed_s, self._at_s = now_s - self._at_s, now_s
        if not self._settle_s or not 0 <= elapsed_s < 10 * self._settle_s:
            self._moves.clear()
            self.value_kw = self._slow_kw = sum_kw
            return sum_kw
        while self._moves and self._moves[0][0] < now_s - 2 * self._settle_s:
            self._moves.popleft()
        powers_kw = [power_kw for _, power_kw in self._moves] or [0.0]
        doubt_kw = max(powers_kw) - min(powers_kw)
        gain = elapsed_s / (elapsed_s + self._settle_s)
        filtered_kw = self.value_kw + gain * (sum_kw - self.value_kw)
        self.value_kw = min(max(filtered_kw, sum_kw - doubt_kw), sum_kw + doubt_kw)
        self._slow_kw += gain * (sum_kw - self._slow_kw)
        self.jitter_kw += gain / 30 * (abs(sum_kw - self._slow_kw) - self.jitter_kw)
        return self.value_kw


class RunningMean:
    """An exponential mean, so that a plan does not start from one noisy reading."""

    def __init__(self, span_s: float) -> None:
        self._span_s = span_s
        self._at_s = -math.inf
        self.value = 0.0

    def update(self, now_s: float, value: float) -> None:
        elapsed_s, self._at_s = now_s - self._at_s, now_s
        gain = min(1.0, elapsed_s / self._span_s) if self._span_s and elapsed_s >= 0 else 1.0
        self.value += gain * (value - self.value)
