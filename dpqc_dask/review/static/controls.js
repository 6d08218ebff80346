"use strict";
// The keys and buttons that move through the store, and playback.

let playing = null; // the loop that is running, so that a quick stop and start never leaves two

function step(count, alike = false) {
  steps += count;
  view.alike = alike;
  return redrawAfresh();
}

function climb(count) {
  const upwards = (a, b) => a.mode.localeCompare(b.mode) || a.angle.toFixed(1) - b.angle.toFixed(1);
  const numbers = frame?.sweeps.toSorted(upwards).map((sweep) => sweep.number) ?? [], next = numbers[numbers.indexOf(view.sweep) + count];
  if (next !== undefined) go({ sweep: next, angle: undefined });
}

function setPlaying(loop) {
  const stopped = playing && !loop;
  playing = loop;
  $("play").setAttribute("aria-pressed", Boolean(loop));
  $("play").textContent = loop ? "Pause" : "Play";
  if (stopped) cameToRest();
}

// It keeps to one kind of scan, and waits for each picture, so no volume is skipped. From the last one it starts again.
async function play() {
  const loop = {}, where = () => `${view.time} ${view.twin}`;
  setPlaying(loop);
  for (let isFirst = true; playing === loop; isFirst = false) {
    const before = where(), shownFor = pause(1000 / $("speed").value);
    await step(1, true);
    if (isFirst && where() === before && playing === loop) await step(-1e6, true);
    if (where() === before && playing === loop) setPlaying(null);
    await shownFor;
  }
}

async function nextUnseen() {
  try {
    go(await ask("unseen", { site: view.site, time: view.time, twin: view.twin }));
  } catch (error) {
    complain((notice = error.message));
  }
}

async function forgetMarks() {
  if (!confirm(`Mark all volumes and findings of ${view.site} as not seen?`)) return;
  await ask("forget", { site: view.site });
  updated(await ask("state"));
}

const togglePlaying = () => (playing ? setPlaying(null) : play());
const byHand = (action) => (event) => {
  setPlaying(null);
  action(event);
};
const fit = () => go({ map: undefined, section: undefined });
const KEYS = {
  ArrowLeft: byHand((event) => step(-1, event.shiftKey)), ArrowRight: byHand((event) => step(1, event.shiftKey)),
  ArrowUp: () => climb(1), ArrowDown: () => climb(-1), s: byHand(() => panels.setDrawing(!panels.drawing)),
  Escape: byHand(() => panels.setDrawing(false)), f: fit, p: togglePlaying, " ": togglePlaying,
  n: (event) => findings.next(event.shiftKey ? -1 : 1), u: byHand(nextUnseen),
};

function pressed(event) {
  const { key, target } = event, action = KEYS[key] ?? KEYS[key.toLowerCase()];
  if (event.ctrlKey || event.altKey || event.metaKey) return;
  if (target.matches("select, input:not([type=checkbox])")) {
    if (key === "Escape" || (key === "Enter" && target.matches("input"))) target.blur();
    if (!(target.matches(".number") && key.startsWith("Arrow"))) return;
    target.blur();
  }
  if (!action || (key === " " && target.matches("button, input"))) return;
  event.preventDefault();
  action(event);
}

function listen() {
  addEventListener("keydown", pressed);
  // A control that kept the focus would take the arrow keys, or the space bar, for itself.
  addEventListener("change", (event) => event.target.matches("select, #time") && event.target.blur());
  addEventListener("click", (event) => event.detail && event.target.closest("button, [type=checkbox], [type=range]")?.blur());
  $("knob-slider").onpointerup = () => $("knob-slider").blur();
  addEventListener("hashchange", readAddress);
  $("time").onfocus = () => setPlaying(null);
  $("site").onchange = () => go({ site: $("site").value, twin: 0 });
  $("time").onchange = () => go({ time: $("time").value, twin: 0 });
  $("sweep").onchange = () => go({ sweep: Number($("sweep").value), angle: undefined });
  $("field").onchange = () => go({ field: $("field").value });
  $("earlier").onclick = KEYS.ArrowLeft;
  $("later").onclick = KEYS.ArrowRight;
  $("play").onclick = togglePlaying;
  $("fit").onclick = fit;
  $("draw").onclick = KEYS.s;
  $("next-finding").onclick = KEYS.n;
  $("next-unseen").onclick = KEYS.u;
  $("forget").onclick = () => forgetMarks().catch((error) => complain(error.message));
}
