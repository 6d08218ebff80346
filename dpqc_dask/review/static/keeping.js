"use strict";

// Saving a trial as a window, editing and removing windows, reprocessing and undoing.
class Keeping {
  constructor(trial, updated, visit) {
    this.trial = trial;
    this.updated = updated;
    this.lead = ""; // what was done, which the progress of its reprocessing follows
    this.follows = true; // the scope is the volume on show, until someone chooses another
    this.recount = coalesced(() => this.count(), (error) => this.sayScope(error.message, true));
    for (const id of ["sites", "start", "end"]) $(id).oninput = () => this.choose({});
    $("start-here").onclick = () => this.choose({ start: this.time, ...($("end").value < this.time && { end: this.time }) });
    $("end-here").onclick = () => this.choose({ end: this.time, ...($("start").value > this.time && { start: this.time }) });
    $("whole-day").onclick = () => this.choose({ start: this.time.slice(0, 10), end: this.time.slice(0, 10) });
    $("save").onclick = () => this.save();
    $("cancel").onclick = () => this.reset();
    $("reprocess").onclick = () => this.act("redo", "Starting to reprocess");
    $("undo").onclick = () => this.act("undo", "Undoing", { edit: this.state.undo.edit }, ({ left }) =>
      `Undone: ${this.state.undo.what}.` +
      (left ? ` Another run has changed ${counted(left, "volume")} since. Use dpqc run to bring those up to date.` : ""));
    const show = (saved) => covers(saved, this.site, this.time) || visit(saved);
    this.windows = new WindowList({
      show,
      edit: (saved) => {
        this.edit(saved);
        show(saved);
      },
      remove: (saved) => this.act("remove", "Removing the window", { window: saved.id }, () => "The window is removed. Undo brings it back."),
    });
    $("stop").onclick = () => ask("stop").catch((error) => this.say(error.message, true));
  }

  save() {
    const { change, editing } = this.trial;
    this.act("save", "Saving", { ...this.scope, note: $("note").value, change, editing }, () => {
      this.reset();
      if (editing) return "The window is changed.";
      return "The window is saved." + (this.state.catalog_exists ? "" : " A new catalog was made for it. If you give that " +
        "catalog to dpqc run, check it first: it names only the files in the store, and no soundings or calibration table.");
    });
  }

  edit(saved) {
    this.trial.editing = saved.id;
    $("note").value = saved.note;
    this.choose({ sites: saved.sites.join(", "), start: saved.start ?? "", end: saved.end ?? "" });
    this.say((this.lead = ""));
    this.trial.replace(structuredClone(saved.change));
    this.enable();
    document.querySelector("aside").scrollTo(0, 0);
  }

  reset() {
    this.trial.editing = $("note").value = "";
    this.follows = true;
    this.trial.replace({});
    this.enable();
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
    if (this.follows) this.choose({ sites: frame.site, start: this.time, end: this.time }, true);
    else this.recount();
    this.enable();
  }

  async count() {
    const { volumes, covers, kept, heavy_kept, rain } = await ask("count", { ...this.scope, site: this.site, time: this.time });
    this.sayScope(counted(volumes, "volume") + (covers ? "" : ", not the one on show"), !covers);
    $("period").textContent = this.trial.change[DRY]
      ? `This removes all ${number(kept)} gates kept in that period. ${number(heavy_kept)} of them have at least 35 dBZ.` +
        (rain === null ? "" : ` They hold ${+(100 * rain).toPrecision(2)}% of the rain that the store has for those sites.`)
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

  async act(name, doing, request = {}, succeeded = () => "") {
    this.acting = true;
    this.enable();
    try {
      const state = await waitingFor(doing, ask(name, request));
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
    const { editing, isOn } = this.trial;
    this.windows.fill(this.state.windows, { site: this.site, time: this.time, editing, locked: Boolean(busy || read_only) });
    $("save").textContent = editing ? "Save changes" : "Save";
    $("cancel").hidden = !editing;
    $("save").disabled = busy || !(isOn || editing);
    $("reprocess").disabled = busy || !due.volumes;
    $("undo").disabled = busy || !undo;
    $("stop").hidden = $("progress").hidden = !redo?.running;
  }

  update(state) {
    this.state = state;
    const { due, disputed, leftover, undo, redo, problem, unrecorded } = state;
    const told = ({ volumes, keys }, text) => (volumes ? text(counted(volumes, "volume"), keys.join(", ")) : "");
    if (this.trial.editing && !state.windows.some((saved) => saved.id === this.trial.editing)) this.followEdited(state.windows);
    $("reprocess").textContent = due.volumes ? `Reprocess ${counted(due.volumes, "volume")}` : "Reprocess";
    $("undo").title = undo ? `Undo ${undo.what}` : "";
    $("due").textContent = problem || told(due, (_, keys) => `Saved, but not yet applied to the store: ${keys}.`);
    $("disputed").textContent = [
      unrecorded,
      told(disputed, (volumes, keys) => `The store and the catalog disagree on ${keys} for ${volumes}. A window was probably ` +
        "edited by hand, or overruled with --set. Reprocess leaves these settings alone; use dpqc run."),
      told(leftover, (volumes, keys) => `The store still has the old window's ${keys} in ${volumes}, because the value from ` +
        "before that window is not recorded. Repeat your dpqc run to take it out."),
    ].filter(Boolean).join(" ");
    $("due").classList.toggle("bad", Boolean(problem));
    $("catalog").textContent = state.read_only ? "Started with --read-only, so nothing can be saved."
      : `${state.catalog_exists ? "Catalog:" : "Saving will create the catalog"} ${state.catalog}`;
    this.enable();
    if (redo?.running) this.watch(redo).catch((error) => this.say(error.message, true));
    else if (redo) this.tell(redo);
  }

  // An ID is a window's place and checksum, so it changes when an earlier window is removed.
  followEdited(windows) {
    const moved = windows.find((saved) => saved.id.split("-")[1] === this.trial.editing.split("-")[1]);
    if (moved) this.trial.editing = moved.id;
    else this.reset();
  }

  async watch(redo) {
    for (; redo?.running; redo = await pause(300).then(() => ask("progress"))) {
      Object.assign($("progress"), { max: redo.total, value: redo.done });
      this.say(`${this.lead} Reprocessing: ${number(redo.done)} of ${number(redo.total)}.`, false, redo.done ? [] : [await ask("busy_with")]);
    }
    this.updated(await ask("state"));
  }

  tell({ done, total, failed, failures, error, stopped }) {
    const text = error || `${stopped ? "Stopped. " : ""}Reprocessed ${number(done)} of ${counted(total, "volume")}.`;
    this.say(`${this.lead} ${text}` + (failed ? ` ${number(failed)} failed and are unchanged:` : ""), Boolean(error || failed), failures);
  }
}
