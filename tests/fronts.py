"""A loopback proxy before a storage server, through which a test sees and alters its requests."""

import contextlib
import http.client
import http.server
import threading
from dataclasses import dataclass, replace
from email.message import Message
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

_HOP_HEADERS = {"connection", "transfer-encoding", "keep-alive", "expect"}


@dataclass(frozen=True)
class Request:
    method: str
    target: str
    headers: Message
    body: bytes = b""

    @classmethod
    def of(cls, method, target, body=b"", **headers):
        message = Message()
        for name, value in headers.items():
            message[name.replace("_", "-")] = value
        return cls(method, target, message, body)

    @property
    def path(self):
        return unquote(urlsplit(self.target).path)

    @property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query, keep_blank_values=True))

    @property
    def is_change(self):
        return self.method not in ("GET", "HEAD")

    def without(self, header):
        kept = {name: value for name, value in self.headers.items() if name.lower() != header}
        return replace(self, headers=Request.of("", "", **kept).headers)


class Response(NamedTuple):
    status: int
    headers: dict
    """By names in lower case."""
    body: bytes = b""


def xml_error(status, code):
    """As S3 and Azure refuse a request."""
    body = f'<?xml version="1.0"?><Error><Code>{code}</Code><Message>{code}</Message></Error>'
    headers = {"content-type": "application/xml", "x-ms-error-code": code}
    return Response(status, headers, body.encode())


class Front:
    """`rule(request, forward)` answers in place of the server while it is set."""

    def __init__(self, upstream_port):
        self.rule = None
        self._upstream_port = upstream_port
        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler, False)
        self._server.request_queue_size, self._server.front = 256, self
        self._server.server_bind()
        self._server.server_activate()
        self.endpoint = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.socket.close()

    def answer(self, request):
        return self.rule(request, self.forward) if self.rule else self.forward(request)

    def forward(self, request):
        headers = {k: v for k, v in request.headers.items() if k.lower() not in _HOP_HEADERS}
        upstream = http.client.HTTPConnection("127.0.0.1", self._upstream_port, timeout=60)
        with contextlib.closing(upstream):
            upstream.request(request.method, request.target, request.body or None, headers)
            response = upstream.getresponse()
            named = {name.lower(): value for name, value in response.getheaders()}
            return Response(response.status, named, response.read())


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        response = self.server.front.answer(Request(self.command, self.path, self.headers, body))
        headers = {k: v for k, v in response.headers.items() if k not in _HOP_HEADERS}
        if self.command != "HEAD" or "content-length" not in headers:
            headers["content-length"] = len(response.body)
        with contextlib.suppress(ConnectionError):
            self.send_response_only(response.status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else response.body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def log_message(self, *_):
        pass
