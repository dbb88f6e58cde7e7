"""OTLP receivers on loopback: small ones that keep what they get, and rotel, a real one that forwards to those."""

import contextlib
import gzip
import http.server
import socket
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

PATIENCE_SECONDS = 120


def wait_for(probe):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not probe():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def plain(attributes):
    return {it.key: getattr(it.value, it.value.WhichOneof("value")) for it in attributes}


class Sink:
    def __init__(self):
        self.spans, self.headers, self.port = [], [], None

    def take(self, request, headers):
        self.headers.append({name.lower(): value for name, value in headers})
        self.spans += [
            SimpleNamespace(
                trace=span.trace_id.hex(),
                id=span.span_id.hex(),
                parent=span.parent_span_id.hex(),
                name=span.name,
                start=span.start_time_unix_nano,
                end=span.end_time_unix_nano,
                error=span.status.message if span.status.code == 2 else None,
                attributes=plain(span.attributes),
                resource=plain(group.resource.attributes),
            )
            for group in request.resource_spans
            for scope in group.scope_spans
            for span in scope.spans
        ]

    def named(self, prefix):
        return [span for span in self.spans if span.name.startswith(prefix)]


@contextlib.contextmanager
def http_sink(tls=None):
    """With `tls`, a folder of PEM files, it wants the client's certificate too."""
    sink = Sink()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            body = gzip.decompress(body) if self.headers["content-encoding"] == "gzip" else body
            if self.path == "/v1/traces":
                sink.take(trace_service_pb2.ExportTraceServiceRequest.FromString(body), self.headers.items())
            self.send_response(200 if self.path == "/v1/traces" else 404)
            self.send_header("content-length", "0")
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tls / "ca.pem")
            context.load_cert_chain(tls / "leaf.pem", tls / "leaf.key")
            context.verify_mode = ssl.CERT_REQUIRED
            server.socket = context.wrap_socket(server.socket, server_side=True)
        sink.port = server.server_port
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield sink
        finally:
            server.shutdown()


@contextlib.contextmanager
def grpc_sink(tls):
    sink = Sink()

    class Service(trace_service_pb2_grpc.TraceServiceServicer):
        def Export(self, request, context):
            sink.take(request, context.invocation_metadata())
            return trace_service_pb2.ExportTraceServiceResponse()

    server = grpc.server(ThreadPoolExecutor(1))
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Service(), server)
    key, leaf, authority = ((tls / name).read_bytes() for name in ("leaf.key", "leaf.pem", "ca.pem"))
    sink.port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(key, leaf)], authority, True))
    server.start()
    try:
        yield sink
    finally:
        server.stop(0).wait()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def rotel():
    """The sink's `ports` are rotel's, by protocol."""
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        ports = {"grpc": one.getsockname()[1], "http/protobuf": other.getsockname()[1]}
    with http_sink() as sink:
        command = [Path(find_spec("rotel").origin).parent / "rotel-agent", "start", "--otlp-exporter-protocol=http"]
        command += [f"--otlp-grpc-endpoint=127.0.0.1:{ports['grpc']}"]
        command += [f"--otlp-http-endpoint=127.0.0.1:{ports['http/protobuf']}"]
        command += [f"--otlp-exporter-endpoint=http://127.0.0.1:{sink.port}"]
        with subprocess.Popen(command, env={}) as agent:
            try:
                wait_for(lambda: all(map(is_listening, ports.values())))
                sink.ports = ports
                yield sink
            finally:
                agent.kill()
