"""Runs an async test under trio and under asyncio."""

import inspect
from functools import wraps

import anyio
import pytest

from tests.feedhandler.server import PATIENCE_SECONDS


def on_both_loops(test):
    @wraps(test)
    def run(backend, **fixtures):
        async def bounded():
            with anyio.fail_after(PATIENCE_SECONDS):
                await test(**fixtures)

        anyio.run(bounded, backend=backend)

    backend = inspect.Parameter("backend", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    run.__signature__ = inspect.Signature([backend, *inspect.signature(test).parameters.values()])
    return pytest.mark.parametrize("backend", ["trio", "asyncio"])(run)
