import asyncio

import pytest

from tests.sessions.rig import Rig


@pytest.fixture
def play(new_database, monkeypatch):
    async def main(scene):
        rig = Rig(new_database(), monkeypatch)
        try:
            async with asyncio.timeout(50):
                await scene(rig)
        finally:
            rig.gate.set()
            await rig.registry.close()

    return lambda scene: asyncio.run(main(scene))
