"""A UM-Bridge server of the plainest kind, whose replies a test can spoil."""

import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from helpers import wave, wave_gradient

RESET = "reset"


class MockServer(ThreadingHTTPServer):
    """Serves `wave`. `spoil(route, body)` may return RESET, or (status, text, headers) to send instead."""

    request_queue_size = 64

    def __init__(self, spoil=lambda route, body: None, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.spoil, self.evaluated, self.connections = spoil, [], []
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, request, client_address):
        """Dropped connections are what these tests are about."""

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        self.shutdown()
        self.server_close()
        for connection in self.connections:
            if connection.fileno() >= 0:
                try:
                    connection.shutdown(socket.SHUT_RDWR)
                except OSError:
                    continue


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.server.connections.append(self.connection)

    def log_message(self, *_):
        """Quiet."""

    def _honest(self, body):
        if self.path == "/Evaluate":
            return {"output": [[wave(body["input"][0])]]}
        if self.path == "/Gradient":
            return {"output": [body["sens"][0] * slope for slope in wave_gradient(body["input"][0])]}
        return {
            "/Info": {"protocolVersion": 1.0, "models": ["wave"]},
            "/ModelInfo": {"support": {"Evaluate": True, "Gradient": True}},
            "/InputSizes": {"inputSizes": [2]},
            "/OutputSizes": {"outputSizes": [1]},
        }.get(self.path)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        if self.path == "/Evaluate":
            self.server.evaluated.append(tuple(body["input"][0]))
        spoiled, honest = self.server.spoil(self.path, body), self._honest(body)
        if spoiled == RESET:
            self.close_connection = True
            return
        status, text, headers = spoiled or (200 if honest else 404, json.dumps(honest), {})
        self.send_response(status)
        for header in {"Content-Type": "text/plain", "Content-Length": len(text), **headers}.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(text.encode())

    do_GET = do_POST
