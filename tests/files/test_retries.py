"""On a clock that only sleeping and requests move."""

from contextlib import suppress

import pytest
from botocore.exceptions import ClientError

from dpqc_dask.files import retries
from dpqc_dask.files.retries import attempt
from dpqc_dask.model.errors import StorageError


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(retries, "time", clock := Clock())
    monkeypatch.setattr(retries, "_SERVERS", {})
    monkeypatch.setenv("DPQC_RETRY_SECONDS", "8")
    return clock


def refusing(times, status=503, code="ServiceUnavailable", **headers):
    left = iter(range(times))

    def request():
        if next(left, None) is not None:
            about = {"HTTPStatusCode": status, "HTTPHeaders": headers}
            raise ClientError({"Error": {"Code": code}, "ResponseMetadata": about}, "GetObject")

    return request


def seconds_for(clock, url, *requests):
    before = clock.now
    for request in requests:
        attempt(url, request)
    return clock.now - before


def test_pauses_differ_and_grow(clock):
    once, four = ([seconds_for(clock, "s3://a/k", refusing(times)) for _ in range(20)] for times in (1, 4))
    assert len({round(seconds, 9) for seconds in once}) == 20
    assert sum(four) > 8 * sum(once)


def test_retry_after_is_obeyed(clock):
    assert seconds_for(clock, "s3://a/k", refusing(1, 429, **{"retry-after": "5"})) > 5


@pytest.mark.parametrize(("status", "code", "slows"), [(503, "SlowDown", True), (429, "", True), (500, "", False)])
def test_a_request_to_slow_down_holds_for_later_requests_and_wears_off(clock, status, code, slows):
    calm = [refusing(0)] * 20
    attempt("s3://a/k", refusing(3, status, code))
    assert seconds_for(clock, "s3://b/k", *calm) == 0
    assert (seconds_for(clock, "s3://a/other", *calm) > 0.1) == slows
    clock.sleep(60)
    assert seconds_for(clock, "s3://a/other", *calm) == 0


def test_an_outage_is_waited_out_once(clock):
    for number in range(50):
        with pytest.raises(StorageError, match=f"s3://a/{number}"):
            attempt(f"s3://a/{number}", refusing(1000))
    assert clock.now == pytest.approx(8)
    assert seconds_for(clock, "s3://a/k", refusing(0), refusing(2)) > 0  # an answer ends it


def test_a_server_that_hangs_is_not_asked_again_at_once(clock):
    def hang():
        clock.sleep(15)
        raise TimeoutError

    for _ in range(50):
        with suppress(StorageError):
            attempt("s3://a/k", hang)
    assert clock.now == 15
    clock.sleep(15)
    attempt("s3://a/k", refusing(0))
