"""What `attach()` returns."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple, TypeVar

import faust
from faust.agents import current_agent
from faust.types import AppT

from gmstream.agents import Wiring
from gmstream.errors import ConfigError, IncompleteError, InputError, QueryError
from gmstream.events import wall_clock_ms
from gmstream.events.dimensions import By, Filter, Key
from gmstream.faust_app.handlers import Handler
from gmstream.faust_app.producer import EventProducer, Outgoing
from gmstream.faust_app.testing import LocalStream, StreamTestContext, simulated_clock
from gmstream.faust_app.topics import Headers, TopicCodec, header_pairs
from gmstream.formats.decoder import Transcoder
from gmstream.monitor import WindowResult
from gmstream.pipeline.names import MESSAGE_TIMESTAMP
from gmstream.query.answers import Answer
from gmstream.query.expressions import bind_operands, evaluate
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import When
from gmstream.query.selection import Partial, Selection
from gmstream.query.status import Alert, AlertPage
from gmstream.query.stream import Stream
from gmstream.sketch.expression import parse
from gmstream.sketch.misreadings import warn_of_expression, warn_of_split_key

_MAX_EVENT_BYTES = 1_000_000
_MAX_AHEAD_S = 3600  # By default Kafka refuses a later timestamp.

_OnWindow = TypeVar("_OnWindow", bound=Callable[[WindowResult], Awaitable[object]])
_OnAlert = TypeVar("_OnAlert", bound=Callable[[Alert], Awaitable[object]])


class _WhileRunning(NamedTuple):
    app: AppT
    wiring: Wiring

    async def alerts(self, first: int, end: int) -> AlertPage:
        _check_running(self.app)
        return await self.wiring.alerts(first, end)

    async def gather(self, selection: Selection) -> Partial:
        _check_running(self.app)
        return await self.wiring.peers.gather(selection)


def _check_running(app: AppT) -> None:
    """Otherwise a unit test that forgot its test context would add to the real stream."""
    if not app.started:
        raise IncompleteError("the app is not running. In a test, use the stream's test_context()")


class AttachedStream(Stream):
    """A stream in a Faust app: a `Stream` that the app can also add to, react to and test.

    It can be an agent's `sink`, which adds each value that the agent yields.
    """

    def __init__(
        self,
        wiring: Wiring,
        producer: EventProducer,
        target: TopicCodec | None,
        transcoders: Mapping[str, Transcoder],
        streams: Mapping[str, Stream],
    ) -> None:
        """`target` is the topic that `add` writes, and `streams` are all those of the app."""
        self._assigned = assigned = wiring.table.assigned
        self._app = wiring.table.app
        source = _WhileRunning(self._app, wiring)
        super().__init__(assigned.settings, source, source.alerts, assigned.names.dead_letters)
        self._target, self._transcoders, self._streams = target, transcoders, streams
        self._producer = producer
        self._subscribers = wiring.leader.subscribers
        self._test: LocalStream | None = None
        fields = assigned.settings.fields
        self._reads_timestamp = fields.time is None or MESSAGE_TIMESTAMP in fields.field_names()

    async def add(
        self,
        event: Any,
        *,
        key: Any = None,
        headers: Mapping[str, bytes] | Headers = (),
        timestamp: float | None = None,
    ) -> None:
        """Send an event to the stream's topic.

        In an agent this returns at once, and the app commits no offset until the broker has the
        event. One that the topic refuses goes to the stream's dead-letter topic. Anywhere else this
        returns when the broker has the event.

        Args:
            event: A dict, a `faust.Record`, or a message's bytes.
            key: The Kafka message's key.
            headers: Its headers.
            timestamp: Its timestamp, in seconds since 1970. If the stream takes its time from the
                timestamp, the default is that of the message which the agent is processing, so that
                a replay falls in the same window. Otherwise it is now.

        Raises:
            InputError: The event cannot be encoded, takes more than 1 MB, or has a timestamp more
                than an hour ahead. Outside an agent, also if the topic refuses it.
            UnavailableError: The app is not running or, outside an agent, the broker has not taken
                the event in 30 s.
            ConfigError: The stream has several topics, and not exactly one has `internal=True`.
        """
        if self._target is None:
            raise ConfigError(
                f"stream {self.name} has several topics, so add() needs to know which to write: "
                "declare just that one with app.topic(..., internal=True)"
            )
        try:
            record = raw_key, value, pairs = self._target.encode(event, key, header_pairs(headers))
            size = len(value or b"") + len(raw_key or b"")
            size += sum(len(name.encode() + (each or b"")) for name, each in pairs) if pairs else 0
        except Exception as error:
            raise InputError(
                f"the event cannot be encoded for {self._target.name}: {error}"
            ) from error
        if size > _MAX_EVENT_BYTES:
            raise InputError(
                f"the event takes {size:,} bytes, and the limit is {_MAX_EVENT_BYTES:,}"
            )
        if timestamp is not None and not 0 <= timestamp <= wall_clock_ms() / 1000 + _MAX_AHEAD_S:
            raise InputError(
                f"timestamp is {timestamp!r}: give seconds since 1970, at most an hour from now"
            )

        cause = faust.current_event()
        if timestamp is None and cause is not None and self._reads_timestamp:
            timestamp = cause.message.timestamp
            if self._test and self._test.is_default_timestamp(timestamp):
                timestamp = None
        timestamp_ms = round(timestamp * 1000) if timestamp and timestamp > 0 else wall_clock_ms()
        partition = None if cause is None else cause.message.partition
        outgoing = Outgoing(self._target.name, record, timestamp_ms, partition)
        if self._test:
            await self._test.fold(outgoing)
        else:
            _check_running(self._app)
            is_in_agent = cause is not None or current_agent() is not None
            dead_letters = self._assigned.names.dead_letters
            await self._producer.add(outgoing, dead_letters, is_in_agent=is_in_agent)

    __call__ = add

    async def query(
        self,
        expression: str,
        operands: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Answer:
        """The weight of a set expression, such as `(paris & lyon) - nice`.

        ```python
        await stream.query("now - before", {"now": {"start": "-1d"}, "before": {"end": "-1d"}})
        ```

        Args:
            expression: Names joined by `|`, `&` and `-`, with parentheses. A name is a key, and
                needs quotes if it has a hyphen or a space.
            operands: Gives a name its own `keys`, `start`, `end`, `filter`, `by` and `measure`,
                or its own `stream`, which is another stream of the app or that stream's name.

        Returns:
            The weight of the set that the expression gives.
        """
        parsed = parse(expression)
        bound = bind_operands(
            parsed,
            operands or {},
            self._stream_of,
            start=start,
            end=end,
            filter=filter,
            by=by,
            measure=measure,
        )
        answer, parts = await evaluate(parsed, bound, confidence)
        warn_of_split_key(expression, [name for name, part in parts.items() if not part.value])
        return answer

    async def cardinality(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Answer:
        """The total weight of the distinct ids of some keys. For an expression, use `query`.

        Args:
            *keys: The keys whose union to take. With none, all keys.

        Returns:
            The total, in which each id counts once with its largest weight. A key that was never
            seen gives an exact 0.
        """
        answer = await super().cardinality(
            *keys,
            start=start,
            end=end,
            confidence=confidence,
            filter=filter,
            by=by,
            measure=measure,
        )
        warn_of_expression(() if answer.value else keys)
        return answer

    def on_window(self, function: _OnWindow) -> _OnWindow:
        """Run a coroutine for each key when a window closes or is revised.

        It runs at least once for each result, on one worker, one call at a time. A call that
        raises, or takes more than 60 s, is logged and not repeated. The stream needs
        `results=True`.

        Args:
            function: An `async def` that takes one `WindowResult`.

        Returns:
            The same function, so that this is a decorator.
        """
        if not self._settings.monitoring.results:
            raise ConfigError(f"stream {self.name} has no results: give attach() results=True")
        self._subscribe("on_window", self._assigned.names.results, WindowResult, function)
        return function

    def on_alert(self, function: _OnAlert) -> _OnAlert:
        """Run a coroutine for each alert that fires or resolves, as `on_window` does for results.

        Args:
            function: An `async def` that takes one `Alert`.

        Returns:
            The same function, so that this is a decorator.
        """
        if not self._settings.monitoring.rules:
            raise ConfigError(f"stream {self.name} has no rules: give attach() some in alerts")
        self._subscribe("on_alert", self._assigned.names.alerts, Alert, function)
        return function

    @asynccontextmanager
    async def test_context(self, now: When = None) -> AsyncIterator[StreamTestContext]:
        """Run the stream in this process with no broker, from empty, within an `async with`.

        Each event is decoded and counted before `add` returns.

        Args:
            now: Where the clock stands until the context's `advance` moves it. By default, the
                present.

        Yields:
            The stream's results and alerts so far, and its clock.
        """
        if self._test:
            raise ConfigError(f"stream {self.name} is already in a test context")
        handlers: Sequence[Handler] = [s for s in self._subscribers if isinstance(s, Handler)]
        live = self._gatherer, self._alerts
        with simulated_clock(now, self._settings.window_spec.zone):
            self._test = test = LocalStream(self._assigned, self._transcoders, handlers)
            self._gatherer, self._alerts = Gatherer(self._settings, test), test.alert_source
            try:
                with test.running():
                    yield StreamTestContext(test)
            finally:
                self._test, (self._gatherer, self._alerts) = None, live

    def _subscribe(
        self, hook: str, topic: str, kind: type, function: Callable[[Any], Awaitable[object]]
    ) -> None:
        name = f"{hook} {getattr(function, '__qualname__', type(function).__name__)}"
        if inspect.isfunction(function) and not inspect.iscoroutinefunction(function):
            raise ConfigError(f"{name} is not a coroutine: write `async def`")
        try:
            inspect.signature(function).bind(kind)
        except TypeError:
            raise ConfigError(f"{name} must take one argument, a {kind.__name__}") from None
        if same := sum(each.name.partition("#")[0] == name for each in self._subscribers):
            name += f"#{same + 1}"
        self._subscribers.append(Handler(name, topic, kind, function))

    def _stream_of(self, given: object, operand: str) -> Stream:
        if given is None or isinstance(given, Stream):
            return given or self
        if not isinstance(given, str) or given not in self._streams:
            raise QueryError(
                f"the stream of {operand!r} is {given!r}: name one of {list(self._streams)}"
            )
        return self._streams[given]
