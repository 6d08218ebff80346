"use strict";
// What is on show, kept in the address; and the wiring between the parts.

const REASON = "reason", REST_MS = 400, MANY_FIELDS = 13;
const panels = new Panels("panels"), timeline = new Timeline("timeline");
const trial = new Trial(() => redrawAfresh());
const keeping = new Keeping(trial, updated, visit), findings = new Findings(chose);
const strip = new Strip({ picked: byHand(go), counted: showSeen, mayLoad: () => !drawing });

let view = {}; // what is wanted
let frame = null; // what is on show
let steps = 0; // in time, that are still to be taken
let turns = 0, moves = 0; // changes of the view and of the zoom, so that a late answer cannot take one back
let drawing = false;
let notice = ""; // stays up until something else is asked for
let sourceAsked = "";

const isRhi = () => frame.sweeps.find((sweep) => sweep.number === frame.sweep).mode === "rhi";
const isTrying = () => trial.isOn || Boolean(trial.editing);
const tried = () => ({ change: trial.change, editing: trial.editing });
const place = () => ({ site: frame.site, time: frame.time, twin: frame.twin, sweep: frame.sweep, ...tried() });
const volumeKey = () => `${frame.site} ${frame.time} ${frame.twin}`;

function writeAddress() {
  const address = new URLSearchParams({ site: view.site, time: view.time, sweep: view.sweep, field: view.field });
  if (view.twin) address.set("twin", view.twin);
  for (const name of ["map", "section"]) if (view[name]) address.set(name, view[name].map((km) => +km.toFixed(2)).join());
  if (trial.isOn && !trial.editing) address.set("try", JSON.stringify(trial.change));
  history.replaceState(null, "", `#${address.toString().replaceAll("%3A", ":").replaceAll("%2C", ",")}`);
}

function readAddress() {
  const address = new URLSearchParams(location.hash.slice(1)), given = (name, read) => (address.get(name) ? read(address.get(name)) : undefined);
  const box = (text) => [text.split(",").map(Number)].find(([left, right, bottom, top]) => left < right && bottom < top);
  view = { field: address.get("field") || REASON };
  go({ site: given("site", String), time: given("time", String), twin: given("twin", Number), sweep: given("sweep", Number),
    map: given("map", box), section: given("section", box) });
  if (trial.editing) keeping.reset();
  try {
    trial.replace({ ...given("try", JSON.parse) });
  } catch {
    trial.replace({});
  }
}

function go(changes) {
  const elsewhere = "site" in changes && changes.site !== view.site;
  if (elsewhere && !trial.editing) keeping.follows = true;
  view = { ...view, ...(elsewhere && { map: undefined, section: undefined, mark: undefined }), ...changes };
  turns++;
  redrawAfresh();
}

function redrawAfresh() {
  notice = sourceAsked = "";
  return draw();
}

const draw = coalesced(async () => {
  const asked = { steps, turns, moves };
  steps = 0;
  $("panels").classList.add("waiting");
  drawing = true;
  let answer;
  try {
    const request = { ...view, steps: asked.steps, size: panels.size, ...tried() };
    answer = await waitingFor(isTrying() ? "Trying the change" : "Loading the sweep", ask("view", request));
  } catch (error) {
    // An address or a typed time that is of no use must not block what follows.
    if (frame) Object.assign(view, { site: frame.site, time: frame.time, twin: frame.twin });
    else if (view.site || view.time) go({ site: undefined, time: undefined, twin: 0, sweep: undefined });
    notice = error.message;
    throw error;
  } finally {
    drawing = false;
    $("panels").classList.remove("waiting");
  }
  if (asked.turns === turns) Object.assign(view, { site: answer.site, time: answer.time, twin: answer.twin });
  $("site").value = answer.site;
  $("time").value = plainTime(answer.time);
  for (const part of [timeline, findings, keeping]) part.point(answer);
  document.body.classList.toggle("unreadable", !answer.panels);
  if (!answer.panels) {
    strip.point(answer, view);
    return complain(answer.problem);
  }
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
  strip.point(frame, view);
  cameToRest();
  inspect();
  document.body.dataset.shown = `${frame.site} ${frame.time} ${frame.sweep}`;
});
const saveAddress = debounced(writeAddress, 50);

function showHeader() {
  const label = (sweep) => `sweep ${sweep.number}: ${sweep.mode === "rhi" ? "RHI at azimuth" : "elevation"} ${sweep.angle.toFixed(1)}°`;
  fillSelect($("sweep"), frame.sweeps.map((sweep) => [sweep.number, label(sweep)]), frame.sweep);
  const fields = { [REASON]: "Reason for removal", ...frame.fields };
  fillSelect($("field"), Object.entries({ ...fields, [view.field]: fields[view.field] ?? view.field }), view.field);
  document.body.classList.toggle("many-fields", Object.keys(frame.fields).length >= MANY_FIELDS);
  $("about").textContent = (frame.skipped.length ? `Tests skipped: ${frame.skipped.join(", ")} · ` : "") + frame.source.split("/").pop();
  $("about").title = frame.source;
  $("standing").textContent = frame.tried ? "with the change" : frame.stale ? "as stored, not yet reprocessed" : "";
  $("masking").textContent = !frame.panels[2].codes ? "not in this sweep" : view.field === REASON || frame.measured ? "" : "as stored";
  const why = frame.problem && isTrying() ? `The change cannot be tried: ${frame.problem}` : frame.problem;
  complain(why || notice);
  document.title = `${frame.site} ${plainTime(frame.time)} · dpqc review`;
}

// Counting a whole volume reads all of its source, so that waits until the steps have come to rest.
let effectOf = {};
const effectKey = () => frame.tried && isTrying() && `${volumeKey()} ${JSON.stringify([trial.change, trial.editing])}`;
function showEffect() {
  const key = effectKey();
  if (key && effectOf.key === key) trial.showEffect(effectOf.effect, frame.sweep);
  else trial.sayOfEffect(!key ? "" : playing ? "The effect is counted when you pause." : "Counting the effect on this volume…");
}
const measure = debounced(coalesced(async () => {
  const key = effectKey();
  if (!key || effectOf.key === key || playing || drawing) return;
  effectOf = { key, effect: await ask("effect", place()) };
  showEffect();
}, (error) => trial.sayOfEffect(effectKey() && `The effect cannot be counted: ${error.message}`)), REST_MS);

// The store has no values at removed gates. The source is read for those, once the steps have come to rest.
const wantSource = debounced(coalesced(async () => {
  const sweepKey = () => `${volumeKey()} ${frame.sweep}`, key = sweepKey();
  if (sourceAsked === key || playing) return;
  sourceAsked = key;
  try {
    await waitingFor("Reading the source file", ask("source", place()));
    if (key === sweepKey()) draw();
  } catch (error) {
    if (key === sweepKey()) complain((notice = `Only what the store holds can be shown, since ${error.message}`));
  }
}), REST_MS);

function cameToRest() {
  if (!frame) return;
  showEffect();
  measure();
  if (view.field !== REASON && !frame.measured) wantSource();
}

// If the answer is slow, the values of the gate before are taken down.
const inspect = coalesced(async () => {
  const [x, y] = (frame && !playing && panels.pointer) || [];
  const timer = setTimeout(showGate, REST_MS, null);
  const gate = await Promise.resolve(x === undefined ? null : ask("gate", { ...place(), x, y })).finally(() => clearTimeout(timer));
  showGate(panels.pointer && gate);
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

async function chose(finding) {
  const { site, time, twin, sweep, focus, mark } = finding, turn = ++turns;
  setPlaying(null);
  if (time && keeping.state.sites.some((one) => one.name === site)) {
    // If the volume cannot be read, going there shows the cause.
    const where = await waitingFor("Locating the finding", ask("locate", { site, time, twin, sweep, focus, mark })).catch(() => ({}));
    if (turn !== turns) return;
    go({ site, time, twin, mark, angle: undefined, sweep: where.sweep, map: where.map ?? undefined, section: where.section ?? undefined });
    if (!finding.file && !trial.editing) keeping.choose({ sites: site, start: plainTime(finding.start), end: plainTime(finding.end) });
  }
  if (finding.file) complain((notice = `${finding.file} failed. ${finding.text}`));
}

// The first volume that a saved window covers.
async function visit({ sites, start, end }) {
  const names = keeping.state.sites.map((site) => site.name).filter((name) => !sites.length || sites.includes(name));
  try {
    for (const site of names.sort((a, b) => (b === view.site) - (a === view.site))) {
      const { first } = await ask("count", { sites: [site], start: start ?? undefined, end: end ?? undefined });
      if (first) return go({ site, time: first, twin: 0 });
    }
    complain((notice = "That window covers no volume of this store."));
  } catch (error) {
    complain(error.message);
  }
}

function updated(state) {
  fillSelect($("site"), state.sites.map((site) => [site.name, site.name]), view.site);
  for (const part of [timeline, findings, strip, keeping]) part.update(state);
  effectOf = {};
  if (view.field) draw();
}

const refillTimeline = debounced(() => timeline.fill(), 2 * REST_MS);
function showSeen(count) {
  const text = `${number(count)} of ${number(strip.site.volumes)} seen`;
  if (text !== $("seen-count").textContent) refillTimeline();
  $("seen-count").textContent = text;
}

async function start() {
  localStorage.setItem("dpqc-token", TOKEN); // for bookmarks from earlier reviews
  const [figures, state] = await Promise.all([fetch(`figures.json?token=${TOKEN}`).then((got) => got.json()), ask("opened")]);
  const redraw = debounced(() => frame && draw(), 120);
  const moved = () => {
    moves++;
    if (frame) view[isRhi() ? "section" : "map"] = panels.extent;
    showGate(null);
    redraw();
  };
  await panels.start(figures.panels, { moved, dragged, resized: redraw, pointed: inspect });
  await timeline.start(figures.timeline, { chose: (one) => findings.open(one), picked: byHand((time) => go({ time, twin: 0 })) });
  showGate(null);
  updated(state);
  listen();
  readAddress();
}

waitingFor("Loading the review", start()).catch((error) => complain(error.message));
