"""SSSlib for Python: find components, register, and publish and read events.

    client = sss.Client()
    with client.register("monitor", port=9100, protocol="http"):
        for event in client.watch(msg="node-down"):
            client.publish("monitor", "paged", event.data)

Every call releases the GIL while it waits, and Ctrl-C interrupts it. After a fork, the child needs its own client.
"""

from sss.client import Client, Lease, Watch
from sss.errors import (
    ArgumentError,
    AuthenticationError,
    ClosedError,
    ConfigError,
    ConnectError,
    Error,
    EventsLost,
    NotFoundError,
    OtherError,
    OutcomeUnknownError,
    RefusedError,
    TimeoutError,
    UnreachableError,
)
from sss.types import Event, Location, Maintenance

__all__ = [
    "ArgumentError",
    "AuthenticationError",
    "Client",
    "ClosedError",
    "ConfigError",
    "ConnectError",
    "Error",
    "Event",
    "EventsLost",
    "Lease",
    "Location",
    "Maintenance",
    "NotFoundError",
    "OtherError",
    "OutcomeUnknownError",
    "RefusedError",
    "TimeoutError",
    "UnreachableError",
    "Watch",
]
