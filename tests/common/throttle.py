"""Usage: throttle.py HOST PORT SERVER_PORT. Passes requests on, but tells every third to slow down."""

import http.client
import http.server
import itertools
import sys

HOST, PORT, SERVER_PORT = sys.argv[1:]
COUNT = itertools.count(1)


class Throttle(http.server.BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers, answer = 503, [], b"<Error><Code>SlowDown</Code></Error>"
        if next(COUNT) % 3:
            server = http.client.HTTPConnection(HOST, int(SERVER_PORT))
            server.request(self.command, self.path, body, dict(self.headers))
            response = server.getresponse()
            status, headers, answer = response.status, response.getheaders(), response.read()
        self.send_response(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_PUT = do_DELETE = answer


server = http.server.ThreadingHTTPServer((HOST, int(PORT)), Throttle)
print("throttling", flush=True)
server.serve_forever()
