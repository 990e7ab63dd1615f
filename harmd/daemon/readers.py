"""The sources at work, each as a supervised task that fills the queue."""

import asyncio
from collections.abc import Sequence
from functools import partial

from harmd.daemon.supervisor import Supervised
from harmd.sources.contract import Inlet, Source, adapted


class Readers:
    def __init__(self, inlet: Inlet) -> None:
        self._inlet = inlet
        self._running: dict[str, tuple[Source, Supervised]] = {}

    @property
    def tasks(self) -> list[Supervised]:
        return [task for _, task in self._running.values()]

    async def change_to(self, sources: Sequence[Source]) -> None:
        """One that runs already carries on, if it can take on the meters of the new one of its name.

        The others end before any begins, as two cannot hold one serial port or one MQTT session.
        """
        wanted = {source.name: source for source in sources}
        ending = [
            name
            for name, (source, _) in self._running.items()
            if name not in wanted or not adapted(source, wanted[name])
        ]
        await asyncio.gather(*(self._running.pop(name)[1].stop() for name in ending))
        for name, source in wanted.items():
            if name not in self._running:
                self._running[name] = source, Supervised(name, partial(source.run, self._inlet))

    async def stop(self) -> None:
        await asyncio.gather(*(task.stop() for task in self.tasks))
