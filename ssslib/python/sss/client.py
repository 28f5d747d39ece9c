"""Finding components, registering, and publishing and reading events."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from typing import ClassVar

from sss import _native
from sss.errors import Error
from sss.ssslib import _decode, _encode, comm_lib
from sss.types import Event, Location


class Watch(Iterator[Event]):
    """Events in order, as they are published. It rides out restarts of the event manager, and is for one thread.

    In the place of a gap it raises `EventsLost`, after which it can go on.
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
        """The place just after the last event. As `since`, it repeats nothing and misses nothing."""
        return self._watch.cursor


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

    def find(self, component: str) -> list[Location]:
        """A component's locations, in the order in which to try them."""
        return [Location._from_fields(fields) for fields in self._library.find(component)]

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
    ) -> Lease:
        """Registers a location and keeps renewing it. If the program ends first, it goes within `ttl` seconds.

        The defaults are this machine's address towards the directory, and the directory's wire. With `exclusive` it
        is refused if the component has another location.
        """
        fields = dict(component=component, port=port, host=host, protocol=protocol, ttl=ttl, tier=tier, meta=meta)
        fields["schema_version"] = schema_version
        given = {name: str(value) for name, value in fields.items() if value is not None}
        return Lease(self._library.hold(given, exclusive))

    def publish(self, component: str, msg: str, data: str, *, body: str | None = None, time: str | None = None) -> None:
        """Publishes an event, and returns once it is stored."""
        self.publish_all([Event(component, msg, data, body, time)])

    def publish_all(self, events: Iterable[Event]) -> None:
        """Publishes events of up to 16 MiB together: all of them are stored, or none."""
        self._library.publish([(event.component, event.msg, event.data, event.body, event.time) for event in events])

    def watch(
        self,
        *,
        component: str | None = None,
        msg: str | None = None,
        data: str | None = None,
        glob: bool = False,
        since: str = "now",
        timeout: float | None = None,
    ) -> Watch:
        """Follows the events that have the given fields, from "now", "start" or a cursor. It is live on return.

        With `glob` the values may hold *, ? and host ranges. With `timeout` it ends after so many quiet seconds.
        """
        return Watch(self._library.watch([component, msg, data], glob, since), timeout)
