"""moto's S3 server on loopback, in its own process, with latency and outages on request."""

import json
import logging
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from urllib.parse import parse_qsl

DUMMY_KEYS = {"AWS_ACCESS_KEY_ID": "dummy-key-id", "AWS_SECRET_ACCESS_KEY": "dummy-secret-key"}


class Server:
    def __init__(self, port):
        self.url = f"http://127.0.0.1:{port}"
        self.environment = DUMMY_KEYS | {
            "AWS_ENDPOINT_URL": self.url,
            "FSSPEC_S3_ENDPOINT_URL": self.url,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def control(self, **changes):
        """Set `latency` or `outage` in seconds, or a count of `conflicts`. Returns the requests since last asked."""
        query = "&".join(f"{key}={value}" for key, value in changes.items())
        with urllib.request.urlopen(f"{self.url}/_control?{query}") as reply:
            return json.load(reply)

    def filesystem(self):
        import s3fs

        key, secret = DUMMY_KEYS.values()
        return s3fs.S3FileSystem(key=key, secret=secret, endpoint_url=self.url, use_listings_cache=False)


@contextmanager
def running():
    with subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Server(int(process.stdout.readline()))
        finally:
            process.kill()


def serve():
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    s3, state, requests = create_backend_app("s3"), {"latency": 0.0, "until": 0.0, "conflicts": 0}, []

    def application(request, respond):
        if request["PATH_INFO"] == "/_control":
            asked = {key: float(value) for key, value in parse_qsl(request["QUERY_STRING"])}
            state.update(
                conflicts=asked.get("conflicts", 0),
                latency=asked.get("latency", 0.0),
                until=time.time() + asked.get("outage", 0.0),
            )
            seen, requests[:] = list(requests), []
            respond("200 OK", [])
            return [json.dumps(seen).encode()]
        time.sleep(state["latency"])
        refused = time.time() < state["until"]
        requests.append([request["REQUEST_METHOD"], f"{request['PATH_INFO']}?{request['QUERY_STRING']}", refused])
        if state["conflicts"] and {"HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"} & request.keys():
            state["conflicts"] -= 1
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond("409 Conflict", [("Content-Type", "application/xml")])
            return [b"<Error><Code>ConditionalRequestConflict</Code><Message>Try again.</Message></Error>"]
        if not refused:
            return s3(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond("503 Service Unavailable", [("Content-Type", "application/xml")])
        return [b"<Error><Code>ServiceUnavailable</Code><Message>Please try again.</Message></Error>"]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    print(server.port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    serve()
