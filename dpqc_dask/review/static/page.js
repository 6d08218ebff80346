"use strict";
// What is on show, kept in the address; and the wiring between the parts.

const REASON = "reason", SOURCE_DELAY_MS = 350, CLOSE_KM = 40;
const panels = new Panels("panels"), timeline = new Timeline("timeline");
const trial = new Trial(() => redrawAfresh());
const keeping = new Keeping(trial, updated);

let view = {}; // what is wanted
let frame = null; // what is on show
let steps = 0; // in time, that are still to be taken
let turns = 0, moves = 0; // changes of the view and of the zoom, so that a late answer cannot take one back
let pointer = null;
let notice = ""; // stays up until something else is asked for
let sourceAsked = "";

const isRhi = () => frame.sweeps.find((sweep) => sweep.number === frame.sweep).mode === "rhi";
const place = () => ({ site: frame.site, time: frame.time, twin: frame.twin, sweep: frame.sweep, change: trial.change });
const volumeKey = () => `${frame.site} ${frame.time} ${frame.twin}`;

function writeAddress() {
  const address = new URLSearchParams({ site: view.site, time: view.time, sweep: view.sweep, field: view.field });
  if (view.twin) address.set("twin", view.twin);
  for (const name of ["map", "section"]) if (view[name]) address.set(name, view[name].map((km) => +km.toFixed(2)).join());
  if (trial.isOn) address.set("try", JSON.stringify(trial.change));
  history.replaceState(null, "", `#${address.toString().replaceAll("%3A", ":").replaceAll("%2C", ",")}`);
}

function readAddress() {
  const address = new URLSearchParams(location.hash.slice(1)), given = (name, read) => (address.get(name) ? read(address.get(name)) : undefined);
  const box = (text) => [text.split(",").map(Number)].find(([left, right, bottom, top]) => left < right && bottom < top);
  view = { field: address.get("field") || REASON };
  go({ site: given("site", String), time: given("time", String), twin: given("twin", Number), sweep: given("sweep", Number),
    map: given("map", box), section: given("section", box) });
  try {
    trial.replace({ ...given("try", JSON.parse) });
  } catch {
    trial.replace({});
  }
}

function go(changes) {
  const elsewhere = "site" in changes && changes.site !== view.site;
  if (elsewhere) keeping.follows = true;
  view = { ...view, ...(elsewhere && { map: undefined, section: undefined, mark: undefined }), ...changes };
  turns++;
  redrawAfresh();
}

function redrawAfresh() {
  notice = sourceAsked = "";
  draw();
}

const draw = coalesced(async () => {
  const asked = { steps, turns, moves };
  steps = 0;
  $("panels").classList.add("waiting");
  $("effect").classList.add("waiting");
  let answer;
  try {
    answer = await ask("view", { ...view, steps: asked.steps, size: panels.size, change: trial.change });
  } catch (error) {
    // An address or a typed time that is of no use must not block what follows.
    if (frame) Object.assign(view, { site: frame.site, time: frame.time, twin: frame.twin });
    else if (view.site || view.time) go({ site: undefined, time: undefined, twin: 0, sweep: undefined });
    notice = error.message;
    throw error;
  } finally {
    $("panels").classList.remove("waiting");
  }
  if (asked.turns === turns) Object.assign(view, { site: answer.site, time: answer.time, twin: answer.twin });
  $("site").value = answer.site;
  $("time").value = plainTime(answer.time);
  for (const part of [timeline, keeping]) part.point(answer);
  document.body.classList.toggle("unreadable", !answer.panels);
  if (!answer.panels) return complain(answer.problem);
  frame = answer;
  if (asked.turns === turns) {
    view.sweep = frame.sweep;
    if (!isRhi()) view.angle ??= frame.sweeps.find((sweep) => sweep.number === frame.sweep).angle;
    if (asked.moves === moves) view[isRhi() ? "section" : "map"] ??= frame.extent;
    saveAddress();
  }
  panels.show(frame, isRhi(), asked.moves === moves);
  showHeader();
  trial.offer(frame);
  measure();
  if (pointer) inspect();
  else showGate(null);
  if (view.field !== REASON && !frame.measured) wantSource();
  document.body.dataset.shown = `${frame.site} ${frame.time} ${frame.sweep}`;
});
const saveAddress = debounced(writeAddress, 50);

function showHeader() {
  const label = (sweep) => `sweep ${sweep.number}: ${sweep.mode === "rhi" ? "RHI at azimuth" : "elevation"} ${sweep.angle.toFixed(1)}°`;
  fillSelect($("sweep"), frame.sweeps.map((sweep) => [sweep.number, label(sweep)]), frame.sweep);
  const fields = [...new Set([REASON, ...frame.fields, view.field])];
  fillSelect($("field"), fields.map((name) => [name, name === REASON ? "Reason for removal" : name]), view.field);
  $("about").textContent = (frame.skipped.length ? `Skipped here: ${frame.skipped.join(", ")} · ` : "") + frame.source.split("/").pop();
  $("about").title = frame.source;
  $("standing").textContent = frame.tried ? "with the change" : frame.stale ? "as stored, before its redo" : "";
  $("masking").textContent = !frame.panels[2].codes ? "not in this sweep" : view.field === REASON || frame.measured ? "" : "as stored";
  const why = frame.problem && trial.isOn ? `The change cannot be tried: ${frame.problem}` : frame.problem;
  complain(why || notice);
  document.title = `${frame.site} ${plainTime(frame.time)} · dpqc review`;
}

let effectOf = {};
const measure = coalesced(async (outdated) => {
  const key = frame.tried && `${volumeKey()} ${JSON.stringify(trial.change)}`;
  if (!key || !trial.isOn) return trial.showEffect(null);
  if (effectOf.key !== key) effectOf = { key, effect: await ask("effect", place()) };
  if (!outdated()) trial.showEffect(effectOf.effect, frame.sweep);
}, () => trial.showEffect(null));

// The store has no values at removed gates. The source is read for those, once the steps have come to rest.
const wantSource = debounced(coalesced(async () => {
  const key = volumeKey();
  if (sourceAsked === key) return;
  sourceAsked = key;
  try {
    await ask("source", place());
    if (key === volumeKey()) draw();
  } catch (error) {
    if (key === volumeKey()) complain((notice = `Only what the store holds can be shown, since ${error.message}`));
  }
}), SOURCE_DELAY_MS);

const inspect = coalesced(async () => {
  const gate = await ask("gate", { ...place(), x: pointer[0], y: pointer[1] });
  showGate(gate);
  if (gate && !gate.measured && gate.failed.some((test) => test !== "no_echo")) wantSource();
}, () => showGate(null));

let drag = null;
const shapeSector = coalesced(async () => {
  const { path, finished } = drag;
  const { sector, outline } = await ask("sector", { ...place(), path, km_per_pixel: panels.kmPerPixel });
  panels.outline("tried", [...frame.outlines.tried, ...(outline ? [outline] : [])]);
  if (finished) trial.setSectors([...(trial.change.sectors ?? []), sector]);
});

function dragged(path, finished) {
  if (finished) panels.setDrawing(false);
  if (!path) return draw();
  drag = { path: [...path], finished };
  shapeSector();
}

function around({ azimuth, range_km }) {
  const angle = (azimuth[0] * Math.PI) / 180, x = range_km[0] * Math.sin(angle), y = range_km[0] * Math.cos(angle);
  return [x - CLOSE_KM, x + CLOSE_KM, y - CLOSE_KM, y + CLOSE_KM];
}

function chose(finding) {
  const { site, time, twin, sweep, mark } = finding;
  if (time && keeping.state.sites.some((one) => one.name === site)) {
    go({ site, time, twin, sweep, mark, angle: undefined, map: mark?.range_km ? around(mark) : undefined, section: undefined });
    if (!finding.file) keeping.choose({ sites: site, start: plainTime(finding.start), end: plainTime(finding.end) });
  }
  if (finding.file) complain((notice = `${finding.file} failed. ${finding.text}`));
}

function updated(state) {
  fillSelect($("site"), state.sites.map((site) => [site.name, site.name]), view.site);
  timeline.update(state);
  keeping.update(state);
  effectOf = {};
  if (view.field) draw();
}

function step(count, alike = false) {
  steps += count;
  view.alike = alike;
  redrawAfresh();
}

function climb(count) {
  const upwards = (a, b) => a.mode.localeCompare(b.mode) || a.angle.toFixed(1) - b.angle.toFixed(1);
  const numbers = frame?.sweeps.toSorted(upwards).map((sweep) => sweep.number) ?? [], next = numbers[numbers.indexOf(view.sweep) + count];
  if (next !== undefined) go({ sweep: next, angle: undefined });
}

const fit = () => go({ map: undefined, section: undefined });
const KEYS = {
  ArrowLeft: (event) => step(-1, event.shiftKey), ArrowRight: (event) => step(1, event.shiftKey), ArrowUp: () => climb(1),
  ArrowDown: () => climb(-1), s: () => panels.setDrawing(!panels.drawing), Escape: () => panels.setDrawing(false), f: fit,
};

function listen() {
  addEventListener("keydown", (event) => {
    const action = KEYS[event.key] ?? KEYS[event.key.toLowerCase()];
    const typing = event.target.matches("select, input:not([type=checkbox])");
    if (typing && event.key === "Escape") event.target.blur();
    if (!action || typing || event.ctrlKey || event.altKey || event.metaKey) return;
    event.preventDefault();
    action(event);
  });
  // So that the arrow keys step again.
  addEventListener("change", (event) => event.target.matches("select, #time") && event.target.blur());
  $("knob-slider").onpointerup = () => $("knob-slider").blur();
  $("panels").onpointerleave = () => (pointer = null);
  addEventListener("hashchange", readAddress);
  $("site").onchange = () => go({ site: $("site").value, twin: 0 });
  $("time").onchange = () => go({ time: $("time").value, twin: 0 });
  $("sweep").onchange = () => go({ sweep: Number($("sweep").value), angle: undefined });
  $("field").onchange = () => go({ field: $("field").value });
  $("earlier").onclick = () => step(-1);
  $("later").onclick = () => step(1);
  $("fit").onclick = fit;
  $("draw").onclick = KEYS.s;
}

async function start() {
  localStorage.setItem("dpqc-token", TOKEN); // for bookmarks from earlier reviews
  const [figures, state] = await Promise.all([fetch(`figures.json?token=${TOKEN}`).then((got) => got.json()), ask("opened")]);
  const redraw = debounced(() => frame && draw(), 120);
  const moved = () => {
    moves++;
    if (frame) view[isRhi() ? "section" : "map"] = panels.extent;
    redraw();
  };
  await panels.start(figures.panels, { moved, dragged, resized: redraw, pointed: (at) => frame && (pointer = at) && inspect() });
  await timeline.start(figures.timeline, { chose, picked: (time) => go({ time, twin: 0 }) });
  showGate(null);
  updated(state);
  listen();
  readAddress();
}

start().catch((error) => complain(error.message));
