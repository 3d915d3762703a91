"""A loopback server that stands in for the catalog's host, and misbehaves on request."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers["Range"]))
        fault = server.faults.pop(0) if server.faults else None
        if isinstance(fault, tuple):
            status, headers = fault
            self.send_response_only(status)
            for name, value in {**headers, "Content-Length": "0"}.items():
                self.send_header(name, value)
            self.end_headers()
            return
        if self.path not in server.files or isinstance(fault, int):
            self.send_error(fault if isinstance(fault, int) else 404)
            return
        content = server.files[self.path].read_bytes()
        start = int(self.headers["Range"][6:-1]) if self.headers["Range"] and fault != "no ranges" else 0
        body = content[start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write({"cut": body[: len(body) // 2], "corrupt": body[::-1]}.get(fault, body))

    def log_message(self, *arguments):
        pass


@contextlib.contextmanager
def serve(files):
    """Serve `{url path: file}` at `.address`. Each request is added to `.requests`, and takes the next of `.faults`.

    A fault is a status, a status with its headers, "cut", "corrupt" or "no ranges".
    """
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.faults, server.requests = files, [], []
        server.address = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
