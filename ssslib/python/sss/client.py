"""Finding components, registering, and publishing and reading events."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import ClassVar

from sss import _native
from sss.errors import Error, EventsLost
from sss.ssslib import _decode, _encode, comm_lib
from sss.types import Event, Location, Maintenance


class Watch(Iterator[Event]):
    """Events in order, as they are published. A watch survives restarts of the event manager.

    At a gap it raises `EventsLost`, after which it can go on. Only one thread may use it.
    """

    def __init__(self, watch: _native.Watch, timeout: float | None) -> None:
        self._watch = watch
        self._timeout = timeout

    def __next__(self) -> Event:
        fields = self._watch.next(self._timeout)
        if fields is None:
            raise StopIteration
        return Event._from_fields(fields)

    @property
    def cursor(self) -> str:
        """The position just after the last event. As `since`, it repeats nothing and misses nothing."""
        return self._watch.cursor


class _Listing(Iterator[Event]):
    """Reads page by page. Unlike a generator, it can go on after it has raised `EventsLost`."""

    def __init__(
        self,
        read: Callable[[str | None], tuple[list[dict[str, str]], str | None, int]],
        since: str | None,
        latest: bool,
    ) -> None:
        self._read = read
        self._since = since
        self._has_more = True
        self._events: deque[dict[str, str]] = deque()
        self._latest = latest
        self._has_lost = False

    def __next__(self) -> Event:
        while not self._events:
            if not self._has_more:
                raise StopIteration
            events, self._since, lost = self._read(self._since)
            self._events.extend(events)
            self._has_more = self._since is not None
            # Each page of the latest events repeats the loss.
            if lost and not (self._latest and self._has_lost):
                self._has_lost = True
                raise EventsLost(f"up to {lost} events that might have matched are no longer kept", lost)
        return Event._from_fields(self._events.popleft())


def _position(position: str | datetime) -> str:
    """A cursor or a time, as the event manager reads it. A time with no zone is local."""
    return position.astimezone().isoformat() if isinstance(position, datetime) else position


class Lease:
    """A location that stays registered until `release`, the end of a `with` block, or the end of the program."""

    # A native lease ends when it is dropped, and a caller may not keep what `register` returns.
    _held: ClassVar[set[Lease]] = set()

    def __init__(self, lease: _native.Lease) -> None:
        self._lease = lease
        self._held.add(self)

    @property
    def location(self) -> Location:
        """The location that is held. It is also what `with` gives."""
        return Location._from_fields(self._lease.location)

    def set_down(self, reason: str) -> None:
        """Has the location listed as down, so that nobody calls it. If this fails, the next renewal does it."""
        self._lease.set_down(reason)

    def set_up(self) -> None:
        """Undoes `set_down`."""
        self._lease.set_down(None)

    def turn_ended(self, timeout: float | None = None) -> str | None:
        """Waits until a standby must stop its work, and returns the cause, or `None` after `timeout` seconds.

        At least 30% of `ttl` is left then, unless another holder has the name already. Stop, and call `release`.
        """
        return self._lease.turn_ended(timeout)

    def release(self) -> None:
        """Removes the location. If that fails, the lease still runs out."""
        self._held.discard(self)
        self._lease.release()

    def __enter__(self) -> Location:
        return self.location

    def __exit__(self, *_: object) -> None:
        try:
            self.release()
        except Error as error:
            # Raising would hide whatever ended the block.
            warnings.warn(f"the location stays until its lease runs out: {error}", RuntimeWarning, stacklevel=2)


class Client(comm_lib):
    """A client of the cluster. It keeps its connections open, and also has the calls of `comm_lib`."""

    def find(self, component: str, *, include_down: bool = False) -> list[Location]:
        """A component's locations that are up, in the order in which to try them, or all of them in no order."""
        find = self._library.find_all if include_down else self._library.find
        return [Location._from_fields(fields) for fields in find(component)]

    def add_maintenance(self, host: str, reason: str, *, component: str = "*") -> int:
        """Keeps the locations that match these globs down, and returns how many those are now.

        `host` is compared with what was registered, which is often an address.
        """
        return self._library.add_maintenance(host, component, reason)

    def get_maintenance(self) -> list[Maintenance]:
        """All the maintenance marks, oldest first."""
        return [Maintenance(**fields) for fields in self._library.get_maintenance()]

    def delete_maintenance(self, host: str, *, component: str = "*") -> list[Maintenance]:
        """Takes the hosts that match a glob out of the marks, and returns the parts that have gone."""
        return [Maintenance(**fields) for fields in self._library.delete_maintenance(host, component)]

    def call(self, component: str, message: str | bytes) -> str:
        """Sends any message to a component, and returns its reply, even if that is an `<error>`."""
        return _decode(self._library.call(component, _encode(message)))

    def register(
        self,
        component: str,
        port: int,
        *,
        host: str | None = None,
        protocol: str | None = None,
        ttl: int = 30,
        tier: int | None = None,
        schema_version: str | None = None,
        meta: str | None = None,
        exclusive: bool = False,
        standby: bool = False,
    ) -> Lease:
        """Registers a location and keeps renewing it. If the program ends first, it goes within `ttl` seconds.

        The defaults are this machine's address towards the directory, and the directory's wire. With `exclusive` it
        is refused if the component has another location. With `standby` it waits for its turn instead, and has the
        name to itself until `Lease.turn_ended`.
        """
        fields = {
            "component": component,
            "port": port,
            "host": host,
            "protocol": protocol,
            "ttl": ttl,
            "tier": tier,
            "meta": meta,
            "schema_version": schema_version,
        }
        given = {name: str(value) for name, value in fields.items() if value is not None}
        return Lease(self._library.hold(given, exclusive, standby))

    def publish(self, component: str, msg: str, data: str, *, body: str | None = None, time: str | None = None) -> None:
        """Publishes an event, and returns once it is stored."""
        self.publish_all([Event(component, msg, data, body, time)])

    def publish_all(self, events: Iterable[Event]) -> None:
        """Publishes events of up to 16 MiB together: all of them are stored, or none."""
        self._library.publish([(event.component, event.msg, event.data, event.body, event.time) for event in events])

    def get_events(
        self,
        *,
        component: str | None = None,
        msg: str | None = None,
        data: str | None = None,
        glob: bool = False,
        since: str | datetime | None = None,
        until: str | datetime | None = None,
        latest: bool = False,
    ) -> Iterator[Event]:
        """The events that have the given fields, oldest first. With `since` or `until`, the history is read too.

        With `latest` it takes the newest event of each component and data, and then applies the fields. Where events
        are no longer kept it raises `EventsLost`, after which it can go on.
        """
        default_start = None if until is None else "start"
        start = default_start if since is None else _position(since)
        end = None if until is None else _position(until)

        def read(cursor: str | None) -> tuple[list[dict[str, str]], str | None, int]:
            return self._library.get_events(([component, msg, data], glob), [cursor, end], latest)

        return _Listing(read, start, latest)

    def watch(
        self,
        *,
        component: str | None = None,
        msg: str | None = None,
        data: str | None = None,
        glob: bool = False,
        since: str | datetime | None = None,
        timeout: float | None = None,
        latest: bool = False,
    ) -> Watch:
        """Follows the events that have the given fields, from now, "start", a time or a cursor. It is live on return.

        With `glob` the values may hold *, ? and host ranges. With `timeout` it ends after so many quiet seconds. With
        `latest` it begins with the present state, as `get_events` lists that.
        """
        default_start = "start" if latest else "now"
        start = default_start if since is None else _position(since)
        return Watch(self._library.watch(([component, msg, data], glob), start, latest), timeout)
