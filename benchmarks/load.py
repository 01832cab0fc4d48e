"""A load generator that costs far less than the servers that it measures."""

import json
import selectors
import socket
import time
from typing import Any
from urllib.parse import urlsplit


def hammer(url: str, body: dict[str, Any], connections: int, requests: int) -> tuple[float, int]:
    """Send Evaluate requests on kept-alive connections. Gives the seconds per request, and the errors."""
    address, content = urlsplit(url), json.dumps(body).encode()
    message = b"POST /Evaluate HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s" % (len(content), content)
    sockets = [socket.create_connection((address.hostname, address.port)) for _ in range(connections)]
    received, errors, sent, answered = dict.fromkeys(sockets, b""), 0, connections, 0
    with selectors.DefaultSelector() as selector:
        started = time.perf_counter()
        for connection in sockets:
            selector.register(connection, selectors.EVENT_READ)
            connection.sendall(message)
        while answered < requests:
            ready = selector.select(30)
            if not ready:
                raise TimeoutError("The server stopped answering.")
            for key, _ in ready:
                connection = key.fileobj
                if not (piece := connection.recv(65536)):
                    raise ConnectionError("The server closed a connection.")
                received[connection] += piece
                if received[connection].endswith(b"}"):
                    errors += not received[connection].startswith(b"HTTP/1.1 200")
                    received[connection], answered = b"", answered + 1
                    if sent < requests:
                        connection.sendall(message)
                        sent += 1
        elapsed = time.perf_counter() - started
    for connection in sockets:
        connection.close()
    return elapsed / requests, errors
