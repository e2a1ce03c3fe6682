"""Posting a stream's notifications to webhooks and Alertmanagers."""

import asyncio
import base64
import hashlib
import json
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from functools import partial

import aiohttp
import msgspec
from yarl import URL

from gmstream.errors import UnavailableError
from gmstream.kafka.retry import Retry
from gmstream.monitor.notifications import link
from gmstream.processing.monitoring.deliveries import Subscriber
from gmstream.query.status import Alert, FailingReceiver
from gmstream.settings.receivers import Receiver
from gmstream.settings.stream import Settings

log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_MAX_PAUSE_S = 15
_NEVER_ACCEPTED = (400, 409, 413, 422)
_REPEAT_S = 60
_LIFETIME = timedelta(minutes=5)  # of a firing alert that is not repeated, and of a resolution
_MIN_FIRING = timedelta(minutes=1)  # by default Alertmanager waits 30 s before it tells anyone
_ALERTS_AT_A_TIME = 64
_ALERTS_PATH = "/api/v2/alerts"


class Webhook(Subscriber[Alert]):
    """Posts each alert until it is accepted. Only the alerts behind it wait meanwhile."""

    def __init__(self, settings: Settings, receiver: Receiver, topic: str, base_url: str) -> None:
        url, self._headers = URL(receiver.url(), encoded=True), {"Content-Type": "application/json"}
        if url.password is not None:
            pair = base64.b64encode(f"{url.user or ''}:{url.password}".encode())
            self._headers["Authorization"] = f"Basic {pair.decode()}"
        elif url.user:
            self._headers["Authorization"] = f"Bearer {url.user}"
        self._url = url.with_user(None)
        # The path may be a secret, so it is neither stored nor logged.
        digest = hashlib.sha256(receiver.template.encode()).hexdigest()[:12]
        super().__init__(f"{receiver.kind} {digest}", topic, Alert)
        self._settings, self._receiver, self._base_url = settings, receiver, base_url
        self._place = f"{settings.name}: the {receiver.kind} at {self._url.origin()}"
        self._retries = Retry(self._place, _MAX_PAUSE_S)
        self._failure: tuple[float, str] | None = None
        """Since when it has accepted no post, and what came of the last."""

    @property
    def failure(self) -> FailingReceiver | None:
        if self._failure is None:
            return None
        since, detail = self._failure
        seconds = round(time.monotonic() - since, 1)
        return FailingReceiver(self._receiver.kind, str(self._url.origin()), detail, seconds)

    def forget_failure(self) -> None:
        self._failure = None

    async def deliver(self, alert: Alert) -> None:
        if self._wants(alert):
            await self._post_alert(alert, lambda it: asdict(it) | {"link": self._link(it)})

    def _wants(self, alert: Alert) -> bool:
        return self._receiver in self._settings.monitoring.receivers.get(alert.rule, ())

    def _link(self, alert: Alert) -> str:
        return link(self._base_url, alert, self._settings.window_spec)

    async def _post_alert(self, alert: Alert, body_of: Callable[[Alert], object]) -> None:
        """An alert that is refused is tried without its heaviest ids, which are most of it."""
        brief = replace(alert, top=(), fired=alert.fired and replace(alert.fired, top=()))
        status = await self._post(partial(body_of, alert))
        if status in _NEVER_ACCEPTED and brief != alert:
            status = await self._post(partial(body_of, brief))
        if status in _NEVER_ACCEPTED:
            self.dropped += 1
            log.error(
                "%s answers %d, so alert %r for key %r is not sent again",
                self._place,
                status,
                alert.rule,
                alert.key,
            )

    async def _post(self, body: Callable[[], object]) -> int:
        """Try until the body is accepted, or refused for good. Returns that status.

        It is made anew for each attempt, since it may hold the time.
        """

        async def post() -> int:
            since = self._failure[0] if self._failure else time.monotonic()
            try:
                status = await self._status_of(msgspec.json.encode(body()))
                if not (200 <= status < 300 or status in _NEVER_ACCEPTED):
                    raise UnavailableError(f"it answers {status}")
            except UnavailableError as error:
                self._failure = since, f"{error}. Alerts wait, and are tried again"
                raise
            refusal = since, f"it answers {status}. That alert is not sent again"
            self._failure = refusal if status in _NEVER_ACCEPTED else None
            return status

        return await self._retries.run(post)

    async def _status_of(self, data: bytes) -> int:
        try:
            async with (
                asyncio.timeout(_TIMEOUT_S),
                aiohttp.ClientSession(headers=self._headers, trust_env=True) as session,
                session.post(self._url, data=data, allow_redirects=False) as response,
            ):
                return response.status
        except TimeoutError:
            raise UnavailableError(f"it gives no answer in {_TIMEOUT_S} s") from None
        except aiohttp.ClientConnectorError as error:
            raise UnavailableError(str(error)) from None
        except (aiohttp.ClientError, ValueError) as error:  # their text may have the whole URL
            raise UnavailableError(type(error).__name__) from None


class Alertmanager(Webhook):
    """Speaks its API, version 2. It keeps alerts only in memory, so all are repeated.

    `firing` gives the alerts that are firing. Each says when it ends unless it is repeated.
    """

    def __init__(
        self,
        settings: Settings,
        receiver: Receiver,
        topic: str,
        base_url: str,
        firing: Callable[[], Sequence[Alert]],
    ) -> None:
        super().__init__(settings, receiver, topic, base_url)
        base = self._url.raw_path.rstrip("/").removesuffix(_ALERTS_PATH)
        self._url = self._url.with_path(base + _ALERTS_PATH, encoded=True)
        self._firing, self._repeated_at = firing, time.monotonic()
        self._posted_at: dict[tuple[str, str], datetime] = {}
        self._resolved: dict[tuple[str, str], tuple[Alert, datetime]] = {}  # and when it ends
        self._resolved_until = datetime.now(UTC)

    async def deliver(self, alert: Alert) -> None:
        if not self._wants(alert):
            return
        rule_key, now = (alert.rule, alert.key), datetime.now(UTC)
        if alert.state == "firing":
            self._resolved.pop(rule_key, None)
            await self._post_one(alert)
            self._posted_at[rule_key] = datetime.now(UTC)
        elif rule_key not in self._resolved:
            # If it ended at once, Alertmanager would never pass it on. And an end that is still
            # to come would not replace the later one that it has, so `idle` posts this when due.
            ends_at = max(now, self._posted_at.pop(rule_key, now - _MIN_FIRING) + _MIN_FIRING)
            self._resolved[rule_key] = alert, ends_at

    async def idle(self) -> None:
        now, since = datetime.now(UTC), self._resolved_until
        due: dict[tuple[str, str], tuple[Alert, datetime | None]] = {}
        if time.monotonic() > self._repeated_at + _REPEAT_S:
            self._repeated_at, since = time.monotonic(), min(since, now - _LIFETIME)
            due = {(each.rule, each.key): (each, None) for each in self._firing()}
        for rule_key, (alert, ends_at) in list(self._resolved.items()):
            if since <= ends_at <= now:
                due.setdefault(rule_key, (alert, ends_at))
            if ends_at < now - _LIFETIME:
                del self._resolved[rule_key]
        self._resolved_until = now
        await self._post_all([each for each in due.values() if self._wants(each[0])])

    async def _post_all(self, alerts: Sequence[tuple[Alert, datetime | None]]) -> None:
        for first in range(0, len(alerts), _ALERTS_AT_A_TIME):
            batch = alerts[first : first + _ALERTS_AT_A_TIME]
            if await self._post(partial(self._bodies, batch)) in _NEVER_ACCEPTED:
                for alert, ends_at in batch:
                    await self._post_one(alert, ends_at)

    async def _post_one(self, alert: Alert, ends_at: datetime | None = None) -> None:
        await self._post_alert(alert, lambda it: [self._body(it, ends_at)])

    def _bodies(self, alerts: Sequence[tuple[Alert, datetime | None]]) -> list[dict[str, object]]:
        return [self._body(alert, ends_at) for alert, ends_at in alerts]

    def _body(self, alert: Alert, ends_at: datetime | None) -> dict[str, object]:
        ends_at = ends_at or datetime.now(UTC) + _LIFETIME
        fired = alert.fired or alert
        key = json.dumps(alert.key, ensure_ascii=False)
        annotations = {"summary": f"{alert.stream}, key {key}: {fired.message}"}
        if fired.top:
            annotations["description"] = "The heaviest ids:\n" + "\n".join(map(str, fired.top))
        return {
            "labels": {"alertname": alert.rule, "stream": alert.stream, "key": alert.key},
            "annotations": annotations,
            "startsAt": min(fired.end, ends_at, datetime.now(UTC)),
            "endsAt": ends_at,
            "generatorURL": self._link(alert),
        }


def receivers_of(
    settings: Settings, topic: str, own_url: str, firing: Callable[[], Sequence[Alert]]
) -> list[Webhook]:
    monitoring = settings.monitoring
    base_url = monitoring.dashboard_url or own_url
    return [
        Webhook(settings, each, topic, base_url)
        if each.kind == "webhook"
        else Alertmanager(settings, each, topic, base_url, firing)
        for each in set().union(*monitoring.receivers.values())
    ]
