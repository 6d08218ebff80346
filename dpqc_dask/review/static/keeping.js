"use strict";

// Saving a trial as a window, redoing and undoing.
class Keeping {
  constructor(trial, updated) {
    this.trial = trial;
    this.updated = updated;
    this.lead = ""; // what was done, which the news of its redo follows
    this.follows = true; // the scope is the volume on show, until someone chooses another
    this.recount = coalesced(() => this.count(), (error) => this.sayScope(error.message, true));
    for (const id of ["sites", "start", "end"]) $(id).oninput = () => this.choose({});
    $("start-here").onclick = () => this.choose({ start: this.time, ...($("end").value < this.time && { end: this.time }) });
    $("end-here").onclick = () => this.choose({ end: this.time, ...($("start").value > this.time && { start: this.time }) });
    $("whole-day").onclick = () => this.choose({ start: this.time.slice(0, 10), end: this.time.slice(0, 10) });
    $("save").onclick = () => this.act("save", { ...this.scope, note: $("note").value, change: trial.change }, () => {
      $("note").value = "";
      this.follows = true;
      trial.replace({});
      return "The window is saved." + (this.state.catalog_exists ? "" : " Check the new catalog before a dpqc run: " +
        "it names only the files that the store has, and no soundings or calibration table.");
    });
    $("redo").onclick = () => this.act("redo");
    $("undo").onclick = () => this.act("undo", { edit: this.state.undo.edit }, ({ left }) =>
      `Taken out: ${this.state.undo.what}.` +
      (left ? ` A run has changed ${counted(left, "volume")} of its time since; dpqc run takes it out of those.` : ""));
    $("stop").onclick = () => ask("stop").catch((error) => this.say(error.message, true));
  }

  get scope() {
    const times = ["start", "end"].map((id) => [id, $(id).value.trim()]).filter(([, text]) => text);
    return { sites: $("sites").value.split(/[\s,;]+/).filter(Boolean), ...Object.fromEntries(times) };
  }

  choose(values, follows = false) {
    for (const [id, value] of Object.entries(values)) $(id).value = value;
    this.follows = follows;
    this.recount();
  }

  point(frame) {
    this.time = plainTime(frame.time);
    this.site = frame.site;
    $("windows").textContent = frame.windows?.length ? `Windows on this volume: ${frame.windows.join("; ")}` : "";
    if (this.follows) this.choose({ sites: frame.site, start: this.time, end: this.time }, true);
    else this.recount();
    this.enable();
  }

  async count() {
    const { volumes, covers, kept, heavy_kept, rain } = await ask("count", { ...this.scope, site: this.site, time: this.time });
    this.sayScope(counted(volumes, "volume") + (covers ? "" : ", not this one"), !covers);
    $("period").textContent = this.trial.change[DRY]
      ? `That period loses ${number(kept)} gates, ${number(heavy_kept)} of them of 35 dBZ and more` +
        (rain === null ? "." : `, and ${+(100 * rain).toPrecision(2)}% of its sites' rain on PPIs in the store.`)
      : "";
  }

  sayScope(text, bad) {
    $("scope").textContent = text;
    $("scope").classList.toggle("bad", bad);
  }

  say(text, bad = false, details = []) {
    $("outcome").replaceChildren(text, ...details.map((line) => element("div", {}, line)));
    $("outcome").classList.toggle("bad", bad);
  }

  async act(name, request = {}, succeeded = () => "") {
    this.acting = true;
    this.enable();
    try {
      const state = await ask(name, request);
      this.say((this.lead = succeeded(state)));
      this.updated(state);
    } catch (error) {
      await ask("state").then(this.updated, () => {});
      this.say(error.message, true);
    }
    this.acting = false;
    this.enable();
  }

  enable() {
    const { due, undo, redo, read_only } = this.state, busy = this.acting || redo?.running;
    $("keeping").disabled = read_only;
    $("save").disabled = busy || !this.trial.isOn;
    $("redo").disabled = busy || !due.volumes;
    $("undo").disabled = busy || !undo;
    $("stop").hidden = $("progress").hidden = !redo?.running;
  }

  update(state) {
    this.state = state;
    const { due, disputed, undo, redo, problem } = state;
    $("redo").textContent = due.volumes ? `Redo ${counted(due.volumes, "volume")}` : "Redo";
    $("undo").title = undo ? `Take out: ${undo.what}` : "";
    $("due").textContent = problem || (due.volumes ? `The store differs from the catalog's windows in ${due.keys.join(", ")}.` : "");
    $("disputed").textContent = !disputed.volumes ? "" : `Earlier windows disagree with ${counted(disputed.volumes, "volume")} in ` +
      `${disputed.keys.join(", ")}, as after an edit or a --set. Redo leaves that to dpqc run.`;
    $("due").classList.toggle("bad", Boolean(problem));
    $("catalog").textContent = state.read_only ? "Started with --read-only, so nothing can be saved."
      : `${state.catalog_exists ? "Catalog:" : "Saving makes the catalog"} ${state.catalog}`;
    this.enable();
    if (redo?.running) this.watch(redo).catch((error) => this.say(error.message, true));
    else if (redo) this.tell(redo);
  }

  async watch(redo) {
    for (; redo?.running; redo = await pause(300).then(() => ask("progress"))) {
      Object.assign($("progress"), { max: redo.total, value: redo.done });
      this.say(`${this.lead} Redoing: ${number(redo.done)} of ${number(redo.total)}`);
    }
    this.updated(await ask("state"));
  }

  tell({ done, total, failed, failures, error, stopped }) {
    const text = error || `${stopped ? "Stopped. " : ""}Redone: ${number(done)} of ${counted(total, "volume")}.`;
    this.say(`${this.lead} ${text}` + (failed ? ` ${number(failed)} failed, and stay as they were:` : ""), Boolean(error || failed), failures);
  }
}
