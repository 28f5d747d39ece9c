"""The handle-based calls of the SSS specification, under their historic names."""

from __future__ import annotations

from os import PathLike
from socket import socket

from sss import _native
from sss.errors import ConnectError

__all__ = ["ConnectError", "comm_lib"]


class comm_lib:
    """A configuration, and any number of connections as client and as server. Any thread may use it at any time."""

    def __init__(self, config: str | PathLike[str] | None = None, *, timeout: float | None = 30) -> None:
        """Reads `config`, or else the sss.conf in the usual places. `timeout` is in seconds, and None is no limit."""
        self._library = _native.Library(config)
        self.SetTimeout(timeout)

    def SetTimeout(self, seconds: float | None) -> None:
        """Sets how long each call may wait. None or 0 is no limit."""
        self._library.set_timeout(seconds or 0)

    def SDRegister(self, component: str, hostname: str, port: int, protocol: str) -> None:
        """Registers a location, which stays until it is removed."""
        self._library.register(component, hostname, int(port), protocol)

    def SDRemove(self, component: str, hostname: str, port: int, protocol: str) -> None:
        """Removes a location. It is no error if there is none."""
        self._library.remove(component, hostname, int(port), protocol)

    def ClientInit(self, component: str) -> str:
        """Finds a component by name, connects to it on its wire, and returns a handle."""
        return self._library.client_init(component)

    def ServerInit(self, socket: socket | int) -> str:
        """Does the server's handshake on an accepted socket, and returns a handle.

        The wire is the one that this object last registered for the socket's port, or that of a static location
        there, or else the directory's. The socket stays yours to close, at any time.
        """
        return self._library.server_init(socket if isinstance(socket, int) else socket.fileno())

    def PeerName(self, handle: str) -> str:
        """For a handle from `ServerInit`, the client's user on munge, its certificate's name on ssl, or else ""."""
        return self._library.peer_name(handle)

    def PeerAddress(self, handle: str) -> str:
        """For a handle from `ServerInit`, the client's address and port, as "10.0.0.7:40312"."""
        return self._library.peer_address(handle)

    def SendMessage(self, handle: str, message: str | bytes) -> None:
        """Sends one message. After a timeout or an interruption nothing more can be sent."""
        self._library.send(handle, _encode(message))

    def RecvMessage(self, handle: str) -> str:
        """Waits for one message. A timeout or an interruption loses nothing."""
        return _decode(self._library.receive(handle))

    def ClientClose(self, handle: str) -> None:
        """Closes a handle from `ClientInit`."""
        self._library.close(handle)

    def ServerClose(self, handle: str) -> None:
        """Closes a handle from `ServerInit`."""
        self._library.close(handle)


def _encode(message: str | bytes) -> bytes:
    return message.encode("utf-8", "surrogateescape") if isinstance(message, str) else message


def _decode(message: bytes) -> str:
    """Bytes that are not UTF-8 survive, and are sent on as they came."""
    return message.decode("utf-8", "surrogateescape")
