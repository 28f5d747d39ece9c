"""What the directory and the event manager hold."""

from __future__ import annotations

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Location:
    """Where one instance of a component listens."""

    component: str
    host: str
    port: int
    protocol: str
    #: Lower tiers are tried first. A tier that is missing or not a number counts as 1.
    tier: int = 1
    schema_version: str | None = None
    #: The term of its lease, in seconds.
    ttl: int | None = None
    meta: str | None = None
    #: Why nobody should call it, if it is down.
    down: str | None = None
    #: The uid of the user who runs it, if it was registered on munge.
    user: int | None = None

    @classmethod
    def _from_fields(cls, fields: dict[str, str]) -> Location:
        return cls(
            component=fields["component"],
            host=fields["host"].strip("[]"),
            port=int(fields["port"]),
            protocol=fields["protocol"],
            tier=_parse_tier(fields.get("tier", "")),
            schema_version=fields.get("schema_version"),
            ttl=int(fields["ttl"]) if "ttl" in fields else None,
            meta=fields.get("meta"),
            down=fields.get("down"),
            user=int(fields["user"]) if "user" in fields else None,
        )


def _parse_tier(text: str) -> int:
    text = text.strip()
    return int(text) if re.fullmatch(r"[+-]?[0-9]{1,18}", text) else 1


@dataclass(frozen=True)
class Maintenance:
    """A mark that keeps every location down whose host and component match these globs."""

    host: str
    component: str
    reason: str


@dataclass(frozen=True)
class Event:
    """Something that happened. The event manager sets `seq` and `received`, and a missing `time`."""

    component: str
    msg: str
    data: str
    body: str | None = None
    time: str | None = None
    seq: int | None = None
    received: str | None = None

    @classmethod
    def _from_fields(cls, fields: dict[str, str]) -> Event:
        return cls(
            component=fields["component"],
            msg=fields["msg"],
            data=fields["data"],
            body=fields.get("body"),
            time=fields.get("time"),
            seq=int(fields["seq"]),
            received=fields.get("received"),
        )
