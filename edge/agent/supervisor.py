"""Keeps the agent's tasks running: one that crashes is named in an alarm and started again."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable

ALARM_FOR_S = 60.0
CANCEL_AGAIN_S = 3.0  # longer than any task takes to clean up
_RESTART_AFTER_S = (0.1, 5.0)

_log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self) -> None:
        self.crashes: Counter[str] = Counter()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._last_crash: dict[str, tuple[float, str]] = {}

    @property
    def alarms(self) -> dict[str, str]:
        recent = [
            f"the {name} task crashed ({kind}) and was restarted"
            for name, (at_s, kind) in self._last_crash.items()
            if time.monotonic() - at_s < ALARM_FOR_S
        ]
        return {"task_crashed": "; ".join(recent) + "; see the log"} if recent else {}

    def start(self, name: str, run: Callable[[], Awaitable[None]]) -> None:
        """A task that returns is done."""
        self._tasks[name] = asyncio.create_task(self._keep(name, run), name=name)

    async def stop(self, *names: str) -> None:
        """These tasks, or all of them."""
        tasks = [self._tasks.pop(name) for name in names or list(self._tasks) if name in self._tasks]
        # Libraries use `asyncio.wait_for`, which on Python 3.11 can swallow a cancellation.
        while tasks := [task for task in tasks if task.cancel()]:
            await asyncio.wait(tasks, timeout=CANCEL_AGAIN_S)

    async def _keep(self, name: str, run: Callable[[], Awaitable[None]]) -> None:
        delay_s = _RESTART_AFTER_S[0]
        while True:
            started_s = time.monotonic()
            try:
                return await run()
            except Exception as error:
                self.crashes[name] += 1
                self._last_crash[name] = time.monotonic(), type(error).__name__
                if self.crashes[name].bit_count() == 1:  # the 1st, 2nd, 4th, 8th...
                    _log.exception("the %s task crashed (%d so far)", name, self.crashes[name])
            if time.monotonic() - started_s > _RESTART_AFTER_S[1]:
                delay_s = _RESTART_AFTER_S[0]
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _RESTART_AFTER_S[1])
