"use strict";

const QUIET_MS = 400, POLL_MS = 500;

// Says what the page is waiting for, whenever that takes long enough to notice.
const waits = new Set();

async function waitingFor(text, work) {
  const wait = { text, since: performance.now() }, timer = setTimeout(showWaits, QUIET_MS);
  waits.add(wait);
  try {
    return await work;
  } finally {
    clearTimeout(timer);
    waits.delete(wait);
    if (!waits.size) $("status").hidden = true;
  }
}

const showWaits = coalesced(async () => {
  for (let serverTask = ""; waits.size; ) {
    const [{ text, since }] = waits, seconds = Math.floor((performance.now() - since) / 1000);
    if (performance.now() - since >= QUIET_MS - 10) {
      $("status").textContent = `${serverTask || text}…${seconds > 1 ? ` ${seconds} s` : ""}`;
      $("status").hidden = false;
    }
    [serverTask] = await Promise.all([ask("busy_with").catch(() => ""), pause(POLL_MS)]);
  }
});
