"""Runs coroutines side by side, and waits for events."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any


async def run_together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Like a task group, but the first failure is raised as itself, so that callers can catch it by type."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(_never_silent(job))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def _never_silent(job: Coroutine[Any, Any, None]) -> None:
    """A task group takes a stray CancelledError for a clean end, and goes on without that job."""
    try:
        await job
    except asyncio.CancelledError as error:
        if (task := asyncio.current_task()) and not task.cancelling():
            raise RuntimeError("a job was cancelled without being asked to stop") from error
        raise


async def wait_until_set(event: asyncio.Event, seconds: float | None) -> None:
    """Or until that time has passed."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
