"""A component and its client: `greeter.py serve WIRE` answers until it gets <stop/>, and `greeter.py ask XML` asks."""

import socket
import sys

import sss
from sss.ssslib import comm_lib


def answer(library: comm_lib, client: socket.socket) -> bool:
    """Answers one client until it leaves, and says whether it asked for a stop."""
    handle = library.ServerInit(client)
    try:
        print(f"serving '{library.PeerName(handle)}' at {library.PeerAddress(handle)}")
        request = ""
        while request != "<stop/>":
            request = library.RecvMessage(handle)
            library.SendMessage(handle, f'<hello from="python">{request}</hello>')
        return True
    except sss.ClosedError:
        return False
    finally:
        library.ServerClose(handle)


def serve(library: comm_lib, wire: str) -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        host, port = listener.getsockname()
        library.SDRegister("greeter", host, port, wire)
        stop = False
        while not stop:
            with listener.accept()[0] as client:
                try:
                    stop = answer(library, client)
                except sss.Error as error:
                    print(f"greeter: {error}", file=sys.stderr)
        library.SDRemove("greeter", host, port, wire)


def ask(library: comm_lib, request: str) -> None:
    handle = library.ClientInit("greeter")
    library.SendMessage(handle, request)
    print(library.RecvMessage(handle))
    library.ClientClose(handle)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    if sys.argv[1] == "serve":
        serve(comm_lib(), sys.argv[2])
    else:
        ask(comm_lib(), sys.argv[2])
