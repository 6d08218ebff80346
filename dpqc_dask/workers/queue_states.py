"""What SLURM or PBS says of our jobs."""

import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

_ANSWER_SECONDS = 60
_UNKNOWN_JOB = re.compile("invalid job id|unknown job|has finished", re.IGNORECASE)
_SLURM_ENDED = {
    "FAILED", "COMPLETED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "BOOT_FAIL", "OUT_OF_MEMORY", "DEADLINE", "PREEMPTED",
}  # fmt: skip
# What one job asks for is not allowed, so no wait helps. PartitionNodeLimit may only mean that nodes are down.
_SLURM_NEVER = re.compile(
    r"PartitionTimeLimit|PartitionConfig|BadConstraints|DependencyNeverSatisfied|MaxMemPerLimit|InvalidQOS"
    r"|(Account|QOS)NotAllowed|(Assoc|QOS)Max\w*Per(Job|Node)|QOSMin"
    r"|.*use[ _]this[ _]partition"  # a sentence on the account, QOS or group, in the place of a code
)
_PBS_NEVER = re.compile("Can Never Run", re.IGNORECASE)


@dataclass(frozen=True)
class JobState:
    phase: Literal["pending", "started", "ended"]
    reason: str = ""  # for pending, in the queue's words
    hopeless: bool = False


def job_states(kind: str, job_ids: Sequence[str]) -> dict[str, JobState]:
    """The state of each job. Jobs that the queue does not mention are left out, as when it does not answer."""
    if kind == "slurm":
        return _slurm_states(job_ids) if job_ids else {}
    return {job_id: state for job_id in job_ids if (state := _pbs_state(job_id))}


def _ask(*command: str) -> str | None:
    """Empty if the queue no longer knows the job, and None if it does not answer."""
    # A user's filters for squeue would hide our jobs, which would then pass for ended.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        reply = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS, env=environment
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    if reply.returncode:
        return "" if _UNKNOWN_JOB.search(reply.stderr + reply.stdout) else None
    return reply.stdout


def _slurm_states(job_ids: Sequence[str]) -> dict[str, JobState]:
    reply = _ask("squeue", "--noheader", "--all", "--format=%F|%T|%P|%r", "--jobs", ",".join(job_ids))
    if reply is None:
        return {}
    states = dict.fromkeys(job_ids, JobState("ended"))
    for line in reply.splitlines():
        if line.count("|") < 3:
            continue
        job_id, state, partitions, reason = line.strip().split("|", 3)
        if state == "PENDING":
            # Of several partitions, the reason speaks of one alone.
            hopeless = "," not in partitions and bool(_SLURM_NEVER.match(reason))
            states[job_id] = JobState("pending", "" if reason == "None" else reason, hopeless)
        elif state not in _SLURM_ENDED:
            states[job_id] = JobState("started")
    return states


def _pbs_state(job_id: str) -> JobState | None:
    reply = _ask("qstat", "-f", job_id)
    if reply is None:
        return None
    facts = dict(re.findall(r"^ +(\w+) = (.*)", reply.replace("\n\t", ""), re.MULTILINE))  # long lines are folded
    state, comment = facts.get("job_state", "").strip(), facts.get("comment", "").strip()
    if not reply.strip() or state in ("C", "F"):
        return JobState("ended")
    if state in ("Q", "H", "W"):
        return JobState("pending", comment, bool(_PBS_NEVER.match(comment)))
    return JobState("started")
