"""The life cycle that the clients share."""

from abc import ABC, abstractmethod
from typing import Self


class Lifecycle(ABC):
    """A client runs from `start` to `stop`, or for the length of an `async with` block."""

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def stop(self) -> None:
        """Also called after a `start` that failed part of the way."""

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            await self.stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()
