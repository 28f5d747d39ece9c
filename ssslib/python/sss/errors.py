"""Why a call failed. Each message says what failed, where, and what to do next."""

from __future__ import annotations

import builtins


class Error(Exception):
    """The base class of this package's exceptions."""


class ArgumentError(Error, ValueError):
    """A stale handle, or an invalid value."""


class ConfigError(Error):
    """sss.conf, a secret or a certificate cannot be used, or a wire is unknown."""


class ConnectError(Error, ConnectionError):
    """No connection could be made, so nothing was sent."""


class NotFoundError(ConnectError):
    """The component has no location."""


class UnreachableError(ConnectError):
    """No location of the component answered."""


class AuthenticationError(ConnectError):
    """One side did not accept the other's secret or certificate."""


class RefusedError(Error):
    """The request was refused, and nothing of it was carried out."""


class TimeoutError(Error, builtins.TimeoutError):
    """The timeout passed. A change that was under way may still take effect."""


class ClosedError(Error, ConnectionError):
    """The connection has ended or broken."""


class OutcomeUnknownError(Error):
    """A request was sent and no reply came, so it may or may not have been carried out."""


class OtherError(Error):
    """Anything else, such as a peer that breaks the rules of its wire."""


class EventsLost(Error):
    """Events that might have matched are gone. The iterator that raised this can go on with those that remain."""

    def __init__(self, message: str, at_most: int | None = None) -> None:
        super().__init__(message)
        #: The most that were missed. It is unknown when the event manager has lost its log.
        self.at_most = at_most
