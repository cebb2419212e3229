import asyncio
import contextlib

from edge.agent import supervisor


async def test_a_task_that_swallows_its_cancellation_is_still_stopped(monkeypatch):
    monkeypatch.setattr(supervisor, "CANCEL_AGAIN_S", 0.01)
    started, ended = asyncio.Event(), asyncio.Event()

    async def stubborn():
        with contextlib.suppress(asyncio.CancelledError):
            started.set()
            await asyncio.Event().wait()
        try:
            await asyncio.Event().wait()
        finally:
            ended.set()

    tasks = supervisor.Supervisor()
    tasks.start("stubborn", stubborn)
    await started.wait()
    async with asyncio.timeout(30):
        await tasks.stop()
    assert ended.is_set()
