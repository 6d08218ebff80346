"""Redoing volumes in the background, through the runner."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from ..catalog.inputs import Campaign
from ..catalog.raw_stores import RawSources
from ..catalog.recorded import RecordedPlan
from ..model.errors import DpqcError, cause_of
from ..model.selection import Selection
from ..model.times import iso
from ..run.runner import Run
from ..workers.clusters import Compute
from .index import SiteIndex
from .sources import Sources, enter, plan_of
from .windows import Due

_SHOWN_FAILURES = 20
log = logging.getLogger(__name__)


class _Stopped(BaseException):
    pass


class Redo(threading.Thread):
    def __init__(
        self, due: list[Due], sites: dict[str, SiteIndex], sources: Sources, compute: Compute,
        afterwards: Callable[[frozenset[str]], None],
    ) -> None:  # fmt: skip
        super().__init__(name="redo")
        self.due, self.sites, self.sources, self.compute, self.afterwards = due, sites, sources, compute, afterwards
        self.done, self.total, self.stopping = 0, len(due), False
        self.failed: dict[str, str] = {}
        self.error = ""

    @property
    def state(self) -> dict[str, Any]:
        failures = [f"{name}: {cause}" for name, cause in list(self.failed.items())[:_SHOWN_FAILURES]]
        progress = {"running": self.is_alive(), "done": self.done, "total": self.total, "stopped": self.stopping}
        return progress | {"failed": len(self.failed), "failures": failures, "error": self.error}

    def _progress(self, done: int, _: int) -> None:
        self.done = done
        if self.stopping:
            raise _Stopped

    def _campaign(self, sites: frozenset[str]) -> Campaign:
        campaign, raw = Campaign(Selection(sites)), dict[str, RawSources]()
        plans: dict[str, tuple[int, RecordedPlan]] = {}
        for due in self.due:
            self._progress(0, 0)
            if due.wanted.text not in plans:
                plans[due.wanted.text] = len(plans), plan_of(due.wanted.settings)
            number, plan = plans[due.wanted.text]
            try:
                enter(plan, entry := self.sites[due.site].entry(due.place))
                campaign.items += self.sources.as_listed(entry, number, raw)
            except DpqcError as error:
                self.failed[f"{due.site} {iso(due.time)}"] = cause_of(error)
        campaign.plans = [plan for _, plan in plans.values()]
        return campaign

    def run(self) -> None:
        sites = frozenset(due.site for due in self.due)
        try:
            try:
                if (campaign := self._campaign(sites)).items:
                    run = Run(self.sources.store, campaign, False, self._progress, False)
                    summary = run.complete(self.compute, time.monotonic())
                    self.done, self.failed = summary.processed + summary.up_to_date, self.failed | summary.failed
            finally:
                self.afterwards(sites)
        except _Stopped:
            pass
        except Exception as error:  # the page has to tell, whatever it is
            log.debug("the redo failed", exc_info=True)
            self.error = cause_of(error)
