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

import aiohttp
import msgspec
from yarl import URL

from gmstream.errors import UnavailableError
from gmstream.kafka.retry_log import RetryLog
from gmstream.monitor.notifications import link
from gmstream.processing.monitoring.deliveries import Subscriber
from gmstream.query import Alert
from gmstream.settings import Settings
from gmstream.settings.receivers import Receiver

log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_FIRST_RETRY_S, _MAX_RETRY_S = 0.5, 15
_NEVER_ACCEPTED = (400, 409, 413, 422)
_REPEAT_S = 60  # Alertmanager resolves an alert that it has not heard of for 5 minutes
_MIN_FIRING = timedelta(minutes=1)  # by default it waits 30 s before it tells anyone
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
        self._retries = RetryLog(self._place)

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
        status = await self._post(body_of(alert))
        if status in _NEVER_ACCEPTED and brief != alert:
            status = await self._post(body_of(brief))
        if status in _NEVER_ACCEPTED:
            self.dropped += 1
            log.error(
                "%s answers %d, so alert %r for key %r is not sent again",
                self._place,
                status,
                alert.rule,
                alert.key,
            )

    async def _post(self, body: object) -> int:
        """Try until the body is accepted, or refused for good. Returns that status."""
        data, pause_s = msgspec.json.encode(body), _FIRST_RETRY_S
        while True:
            with self._retries.attempt():
                status = await self._status_of(data)
                if not (200 <= status < 300 or status in _NEVER_ACCEPTED):
                    raise UnavailableError(f"it answers {status}")
                return status
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _MAX_RETRY_S)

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
    """Speaks its API, version 2. `firing` gives the alerts to remind it of."""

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

    async def deliver(self, alert: Alert) -> None:
        if not self._wants(alert):
            return
        place = alert.rule, alert.key
        if alert.state == "firing":
            await self._post_alert(alert, lambda it: [self._body(it)])
            self._posted_at[place] = datetime.now(UTC)
        else:  # if it ended at once, Alertmanager would never pass it on
            now = datetime.now(UTC)
            ends_at = max(now, self._posted_at.pop(place, now - _MIN_FIRING) + _MIN_FIRING)
            await self._post_alert(alert, lambda it: [self._body(it) | {"endsAt": ends_at}])

    async def idle(self) -> None:
        if time.monotonic() > self._repeated_at + _REPEAT_S:
            firing = list(filter(self._wants, self._firing()))
            for first in range(0, len(firing), _ALERTS_AT_A_TIME):
                alerts = firing[first : first + _ALERTS_AT_A_TIME]
                if await self._post(list(map(self._body, alerts))) in _NEVER_ACCEPTED:
                    for alert in alerts:
                        await self._post_alert(alert, lambda it: [self._body(it)])
            self._repeated_at = time.monotonic()

    def _body(self, alert: Alert) -> dict[str, object]:
        fired = alert.fired or alert
        key = json.dumps(alert.key, ensure_ascii=False)
        annotations = {"summary": f"{alert.stream}, key {key}: {fired.message}"}
        if fired.top:
            annotations["description"] = "The heaviest ids:\n" + "\n".join(map(str, fired.top))
        return {
            "labels": {"alertname": alert.rule, "stream": alert.stream, "key": alert.key},
            "annotations": annotations,
            "startsAt": min(fired.end, datetime.now(UTC)),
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
        for each in {each for some in monitoring.receivers.values() for each in some}
    ]
