"""A UM-Bridge server that behaves as the stock C++ one does, and whose replies a test can spoil.

Like httplib, it leaves Nagle's algorithm on, writes a reply's head and body apart, and gives each connection one of
eight threads until the client closes it or has been idle for 5 s. With `serial`, the model has one lock.
"""

import json
import socket
import threading
from contextlib import nullcontext, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from helpers import wave, wave_gradient

RESET, DIE = "reset", "die"


class MockServer(ThreadingHTTPServer):
    """Serves `scale * wave`. `spoil(route, body)` may return RESET, DIE, or (status, text, headers) to send instead.

    `evaluated` has the points that reached the model, and `requests` each request's path and headers.
    """

    request_queue_size = 128

    def __init__(self, spoil=lambda route, body: None, port=0, scale=1.0, serial=False, threads=8):
        super().__init__(("127.0.0.1", port), _Handler)
        self.spoil, self.scale, self.dead = spoil, scale, False
        self.evaluated, self.requests, self.connections = [], [], []
        self.model_lock, self.pool = threading.Lock() if serial else nullcontext(), threading.Semaphore(threads)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()

    def handle_error(self, request, client_address):
        """Dropped connections are what these tests are about."""

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        self.dead = True
        self.shutdown()
        self.server_close()
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 5

    def handle(self):
        self.server.connections.append(self.connection)
        with self.server.pool:
            super().handle()

    def log_message(self, *_):
        """Quiet."""

    def _honest(self, route, body):
        scale = self.server.scale
        if route == "/Evaluate":
            return {"output": [[scale * wave(body["input"][0])]]}
        if route == "/Gradient":
            return {"output": [scale * body["sens"][0] * slope for slope in wave_gradient(body["input"][0])]}
        return {
            "/Info": {"protocolVersion": 1.0, "models": ["wave"]},
            "/ModelInfo": {"support": {"Evaluate": True, "Gradient": True}},
            "/InputSizes": {"inputSizes": [2]},
            "/OutputSizes": {"outputSizes": [1]},
        }.get(route)

    def do_POST(self):
        server, route = self.server, "/" + self.path.rpartition("/")[2]
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        server.requests.append((self.path, self.headers))
        with server.model_lock if "input" in body else nullcontext():
            spoiled = RESET if server.dead else server.spoil(route, body)
        turned_away = server.dead or isinstance(spoiled, tuple) and spoiled[0] in (308, 429, 503)
        if route == "/Evaluate" and not turned_away:
            server.evaluated.append(tuple(body["input"][0]))
        if spoiled == DIE:
            server.kill()
        if spoiled in (RESET, DIE) or server.dead:
            self.close_connection = True
            return
        honest = self._honest(route, body)
        status, text, headers = spoiled or (200 if honest else 404, json.dumps(honest), {})
        self.send_response(status)
        connection = {"Connection": "close"} if self.close_connection else {"Keep-Alive": "timeout=5, max=5"}
        for header in {
            "Content-Type": "application/json",
            "Content-Length": len(text),
            **connection,
            **headers,
        }.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(text.encode())

    do_GET = do_POST
