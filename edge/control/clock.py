"""Notices a clock that stands in the past, so that no schedule is run on it."""

from edge.timebase.series import DAY_S

EARLIEST_CREDIBLE_S = 946_684_800  # 2000-01-01: a board without a clock battery starts in 1970
TOLERANCE_S = 120
BELIEVE_AFTER_S = DAY_S  # a clock that stays behind this long was wrong before, not now
_JUMP_S = 3600


class ClockWatch:
    def __init__(self) -> None:
        self.latest_s = 0.0  # stored, so that a restart in the past is noticed too
        self._before_jump: tuple[float, float] | None = None  # where the clock left, and where it landed
        self._behind_since_s: float | None = None

    def is_credible(self, now_s: float) -> bool:
        if now_s < EARLIEST_CREDIBLE_S:
            return False
        if now_s >= self.latest_s - TOLERANCE_S:
            if self.latest_s and now_s > self.latest_s + _JUMP_S:
                self._before_jump = (self.latest_s, now_s)
            self.latest_s = max(self.latest_s, now_s)
            self._behind_since_s = None
            return True
        if self._behind_since_s is None or not 0 <= now_s - self._behind_since_s < 2 * BELIEVE_AFTER_S:
            self._behind_since_s = now_s
        if self._undoes_jump(now_s) or now_s - self._behind_since_s >= BELIEVE_AFTER_S:
            self.latest_s, self._before_jump, self._behind_since_s = now_s, None, None
            return True
        return False

    def _undoes_jump(self, now_s: float) -> bool:
        if self._before_jump is None:
            return False
        left_s, landed_s = self._before_jump
        return abs(now_s - (left_s + self.latest_s - landed_s)) <= _JUMP_S
