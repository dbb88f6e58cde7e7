"""What the three services share: a small JSON server, and a client for it."""

import http.client
import json
import re
import socketserver
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from typing import Any

Json = dict[str, Any]
Reply = tuple[int, Json]
# A handler gets the request's body, then the groups of the path's pattern.
Route = tuple[str, str, Callable[..., Reply]]


class Refusal(Exception):
    """Ends a request with an error status."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def log(line: str) -> None:
    print(line, flush=True)


def request(port: int, method: str, path: str, body: Json | None = None) -> Reply:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request(method, path, None if body is None else json.dumps(body))
        response = connection.getresponse()
        return response.status, json.load(response)
    except OSError as error:
        log(f"error: nothing answers on port {port}: {error}")
        raise Refusal(502, "a service that this one needs is down") from error
    finally:
        connection.close()


def field(body: Json, name: str) -> str:
    if not body.get(name):
        raise Refusal(400, f"{name} is missing")
    return str(body[name])


class Server(socketserver.ThreadingTCPServer):
    """http.server's own class looks the host's name up at start, which can take seconds."""

    daemon_threads = True


def serve(name: str, port: int, routes: list[Route]) -> None:
    class Handler(BaseHTTPRequestHandler):
        def reply(self) -> Reply:
            raw = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            for method, pattern, handler in routes:
                if method == self.command and (found := re.fullmatch(pattern, self.path)):
                    return handler(json.loads(raw or "{}"), *found.groups())
            raise Refusal(404, "no such route")

        def answer(self) -> None:
            try:
                status, body = self.reply()
            except Refusal as refusal:
                status, body = refusal.status, {"error": str(refusal)}
            payload = json.dumps(body).encode()
            self.send_response_only(status)
            self.send_header("Content-Length", str(len(payload)))
            self.end_headers()
            self.wfile.write(payload)

        do_GET = do_PUT = do_POST = do_DELETE = answer

    with Server(("127.0.0.1", port), Handler) as server:
        log(f"{name} listening on {port}")
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            log(f"{name} stopped")
