"""The choices of the scaler, on a queue and a clock that the tests move, and the reading of queues' answers."""

import pytest

from dpqc_dask.errors import DpqcError
from dpqc_dask.workers import queue_states
from dpqc_dask.workers.queue_states import JobState, job_states
from dpqc_dask.workers.scaling import Scaler


class Queue:
    def __init__(self, state=JobState("pending", "Priority"), limit=99):  # noqa: B008
        self.state, self.limit, self.jobs, self.busy, self.submitted, self.now = state, limit, [], {}, 0, 0
        self.scaler = Scaler(self, minimum=1, maximum=20, workers_per_job=8)

    def run(self, seconds, waiting):
        for self.now in range(self.now, self.now + seconds):  # noqa: B020
            self.scaler.adjust(waiting, self.now)
        return self.jobs

    def submit(self):
        if len(self.jobs) >= self.limit:
            raise DpqcError("cannot submit a job: too many")
        self.submitted += 1
        self.jobs.append(str(self.submitted))
        return self.jobs[-1]

    def cancel(self, job_id):
        self.jobs.remove(job_id)
        self.busy.pop(job_id, None)

    def retire_if_idle(self, job_id):
        return not self.busy[job_id]

    def states(self, job_ids):
        return dict.fromkeys(job_ids, self.state) if self.state else {}

    def connected(self):
        return dict(self.busy)


@pytest.mark.parametrize("state", [JobState("pending", "Priority"), JobState("started"), None])
def test_jobs_keep_their_places_for_hours(state):
    assert Queue(state).run(10_000, waiting=200) == ["1", "2"]


def test_a_lull_costs_no_place_and_a_surplus_goes_from_the_back():
    (queue := Queue()).run(100, waiting=600)
    queue.run(30, waiting=1)
    assert queue.run(100, waiting=600) == ["1", "2", "3", "4"]
    assert queue.run(100, waiting=200) == ["1", "2"]


def test_only_idle_jobs_are_given_back():
    (queue := Queue()).run(10, waiting=600)
    queue.busy = {"1": True, "2": False, "3": True}
    assert queue.run(1000, waiting=1) == ["1", "3"]


def test_a_job_whose_workers_are_gone_is_replaced_unless_they_come_back():
    (queue := Queue()).run(10, waiting=1)
    for busy, seconds, jobs in (({"1": True}, 5, ["1"]), ({}, 5, ["1"]), ({"1": True}, 5, ["1"]), ({}, 20, ["2"])):
        queue.busy = busy
        assert queue.run(seconds, waiting=1) == jobs


def test_hopeless_jobs_stop_the_run_once_none_works():
    (queue := Queue(JobState("pending", "PartitionTimeLimit", hopeless=True))).run(1, waiting=200)
    queue.busy = {"1": True}
    queue.run(100, waiting=200)
    queue.busy = {}
    with pytest.raises(DpqcError, match=r"never start.*PartitionTimeLimit"):
        queue.run(60, waiting=200)


def test_a_limit_on_submitting_stops_the_run_only_without_any_job():
    queue = Queue(limit=2)
    assert queue.run(1000, waiting=9999) == ["1", "2"]
    queue.limit = 3
    assert queue.run(60, waiting=9999) == ["1", "2", "3"]
    with pytest.raises(DpqcError, match="too many"):
        Queue(limit=0).run(100, waiting=1)


@pytest.mark.parametrize(
    ("kind", "reply", "state"),
    [
        (
            "slurm",
            "7|PENDING|a|QOSMaxWallDurationPerJobLimit",
            JobState("pending", "QOSMaxWallDurationPerJobLimit", True),
        ),
        ("slurm", "7|PENDING|a|QOSMaxJobsPerUserLimit", JobState("pending", "QOSMaxJobsPerUserLimit")),
        ("slurm", "7|PENDING|a,b|PartitionTimeLimit", JobState("pending", "PartitionTimeLimit")),
        ("slurm", "7|CONFIGURING|a|None", JobState("started")),
        ("slurm", "7|TIMEOUT|a|TimeLimit", JobState("ended")),
        ("slurm", "", JobState("ended")),
        ("slurm", None, None),
        (
            "pbs",
            "Job Id: 7\n    job_state = Q\n    comment = Can Never Run: No\n\t Select\n",
            JobState("pending", "Can Never Run: No Select", True),
        ),
        ("pbs", "Job Id: 7\n    job_state = R\n", JobState("started")),
        ("pbs", "Job Id: 7\n    job_state = F\n", JobState("ended")),
        ("pbs", None, None),
    ],
)
def test_the_answers_of_queues(kind, reply, state, monkeypatch):
    monkeypatch.setattr(queue_states, "_ask", lambda *_: reply)
    assert job_states(kind, ["7"]).get("7") == state
