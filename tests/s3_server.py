"""moto's S3 server on loopback, in its own process, with latency and outages on request."""

import json
import logging
import re
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from urllib.parse import parse_qsl, unquote, urlencode

DUMMY_KEYS = {"AWS_ACCESS_KEY_ID": "dummy-key-id", "AWS_SECRET_ACCESS_KEY": "dummy-secret-key"}


class Endpoint:
    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}"
        self.environment = DUMMY_KEYS | {
            "AWS_ENDPOINT_URL": self.url,
            "FSSPEC_S3_ENDPOINT_URL": self.url,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def filesystem(self):
        import s3fs

        key, secret = DUMMY_KEYS.values()
        return s3fs.S3FileSystem(key=key, secret=secret, endpoint_url=self.url, use_listings_cache=False)

    @contextmanager
    def as_default(self):
        """fsspec keeps its filesystems, each with the endpoint that the environment named when it was made."""
        import s3fs

        s3fs.S3FileSystem.clear_instance_cache()
        yield
        s3fs.S3FileSystem.clear_instance_cache()


class Server(Endpoint):
    def control(self, **changes):
        """Returns the requests since last asked, each as method, path and whether it was refused.

        Set `latency` or `outage` in seconds, or a count of `conflicts`. Or `refuse` a count of the requests whose
        method and path have the expression `matching`, with a `status` and `code`.
        """
        with urllib.request.urlopen(f"{self.url}/_control?{urlencode(changes)}") as reply:
            return json.load(reply)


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

    s3, state, requests = create_backend_app("s3"), {"latency": 0.0, "until": 0.0, "conflicts": 0, "refuse": 0}, []

    def application(request, respond):
        if request["PATH_INFO"] == "/_control":
            texts = dict(parse_qsl(request["QUERY_STRING"]))
            state.update(matching=texts.pop("matching", ""), code=texts.pop("code", "ServiceUnavailable"))
            asked = {key: float(value) for key, value in texts.items()}
            state.update(
                refuse=asked.get("refuse", 0),
                status=int(asked.get("status", 503)),
                conflicts=asked.get("conflicts", 0),
                latency=asked.get("latency", 0.0),
                until=time.time() + asked.get("outage", 0.0),
            )
            seen, requests[:] = list(requests), []
            respond("200 OK", [])
            return [json.dumps(seen).encode()]
        time.sleep(state["latency"])
        method, path = request["REQUEST_METHOD"], f"{request['PATH_INFO']}?{request['QUERY_STRING']}"
        chosen = state["refuse"] > 0 and bool(re.search(state["matching"], unquote(f"{method} {path}")))
        state["refuse"] -= chosen
        refused = chosen or time.time() < state["until"]
        requests.append([method, path, refused])
        if state["conflicts"] and {"HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"} & request.keys():
            state["conflicts"] -= 1
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond("409 Conflict", [("Content-Type", "application/xml")])
            return [b"<Error><Code>ConditionalRequestConflict</Code><Message>Try again.</Message></Error>"]
        if not refused:
            return s3(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(f"{state['status']} Refused", [("Content-Type", "application/xml")])
        return [f"<Error><Code>{state['code']}</Code><Message>Please try again.</Message></Error>".encode()]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    print(server.port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    serve()
