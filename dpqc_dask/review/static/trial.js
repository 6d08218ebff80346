"use strict";

const DRY = "no_precip.enabled";
const PROFILES = { paper: "paper: NASA's thresholds", enhanced: "enhanced: adds spike and speckle tests", auto: "auto: a trained classifier" };
const SPANS = { azimuth: ["Azimuth °", 0, 360], range_km: ["Range km", 0, 1000], elevation: ["Elevation °", -5, 180] };

// The change that is being tried, by dotted key, and its controls.
class Trial {
  constructor(changed) {
    this.change = {};
    this.knobs = [];
    this.editing = ""; // the ID of the saved window that the change is to replace
    this.changed = changed;
    $("clear").onclick = () => this.replace({});
    $("dry").onchange = () => this.set(DRY, $("dry").checked || undefined);
    $("profile").onchange = () => this.vary("profile", $("profile").value, this.profile);
    $("knob").onchange = () => this.showKnob();
    $("knob-switch").onchange = () => this.turn($("knob-switch").checked);
    $("knob-slider").oninput = () => this.turn($("knob-slider").valueAsNumber);
    watchNumber($("knob-number"), {
      rule: () => ({ name: this.knob.key, limits: this.knob.limits }),
      read: () => this.change[this.knob?.key] ?? this.knob?.value,
      write: (value) => this.turn(value),
    });
    for (const id of ["knob", "knob-slider", "clear"]) $(id).addEventListener("pointerdown", () => ($("refused").textContent = ""));
  }

  get isOn() {
    return Object.keys(this.change).length > 0;
  }

  get knob() {
    return this.knobs.find((knob) => knob.key === $("knob").value);
  }

  turn(value) {
    this.vary(this.knob.key, value, this.knob.value);
  }

  // A saved window may cover other volumes, which have other values, so its keys are never dropped unasked.
  vary(key, value, usual) {
    this.set(key, value === usual && !(this.editing && key in this.change) ? undefined : value);
  }

  set(key, value) {
    if (value === undefined) delete this.change[key];
    else this.change[key] = value;
    this.show();
    this.changed();
  }

  replace(change) {
    this.change = change;
    $("refused").textContent = "";
    this.showSectors();
    this.show();
    this.changed();
  }

  setSectors(sectors) {
    this.set("sectors", sectors.length ? sectors : undefined);
    this.showSectors();
  }

  offer(frame) {
    this.knobs = frame.knobs;
    this.elevations = frame.elevations;
    this.profile = frame.profile;
    $("idle").textContent = frame.idle.length ? `No effect, because the test is off or replaced by auto: ${frame.idle.join(", ")}` : "";
    const keys = frame.knobs.map((knob) => knob.key);
    const chosen = [$("knob").value, "rh.min", "auto.min_score", keys[0]].find((key) => keys.includes(key));
    fillSelect($("knob"), keys.map((key) => [key, key]), chosen);
    this.show();
  }

  show() {
    $("dry").checked = Boolean(this.change[DRY]);
    fillSelect($("profile"), Object.entries(PROFILES), this.change.profile ?? this.profile);
    $("try-title").textContent = this.editing ? "Edit a saved window" : "Try a change";
    $("clear").disabled = !this.isOn;
    const moved = Object.entries(this.change).filter(([key]) => key !== "sectors" && key !== DRY);
    $("moved").replaceChildren(...moved.map(([key, value]) =>
      element("button", { className: "small", title: "Drop this change", onclick: () => this.set(key) }, `${key} = ${JSON.stringify(value)} ✕`)));
    if (this.knob) this.showKnob();
  }

  showKnob() {
    const { key, value, slider, about } = this.knob, now = this.change[key] ?? value;
    $("knob-switch").hidden = Boolean(slider);
    $("knob-slider").hidden = $("knob-number").hidden = !slider;
    $("knob-about").textContent = `${about.replace(/\.$/, "")}. Without the change: ${value}.`;
    $("knob-switch").checked = now;
    if (!slider) return;
    Object.assign($("knob-slider"), { min: slider[0], max: slider[1], step: slider[2], value: now });
    if (document.activeElement !== $("knob-number")) $("knob-number").value = now;
  }

  showSectors() {
    const sectors = Array.isArray(this.change.sectors) ? this.change.sectors : [];
    $("sectors").replaceChildren(...sectors.map((sector) => this.sectorForm(sector, sectors)));
  }

  sectorForm(sector, sectors) {
    const field = (label, limits, read, write) => watchNumber(element("input", { ariaLabel: label, placeholder: "any", value: read() ?? "" }), {
      rule: () => ({ name: label, limits, optional: true }), read, write: (value) => {
        write(value);
        this.changed();
      },
    });
    const small = (text, title, onclick) => element("button", { className: "small", title, onclick }, text);
    const form = element("div", { className: "sector form" });
    const add = (label, ...controls) => form.append(element("span", {}, label), element("span", { className: "line" }, ...controls));
    const buttons = {
      azimuth: small("✕", "Drop this sector", () => this.setSectors(sectors.filter((one) => one !== sector))),
      elevation: small("this", "Limit the sector to the elevation on show", () => {
        sector.elevation = [Math.floor(this.elevations[0] * 10 - 1) / 10, Math.ceil(this.elevations[1] * 10 + 1) / 10];
        this.setSectors(sectors);
      }),
    };
    for (const [key, [label, ...widest]] of Object.entries(SPANS)) {
      const ends = [sector[key]?.[0], sector[key]?.[1]];
      const inputs = ["from", "to"].map((end, index) => field(`${label} ${end}`, widest, () => ends[index], (value) => {
        ends[index] = value;
        if (ends.some((one) => one !== undefined)) sector[key] = ends.map((one, side) => one ?? widest[side]);
        else delete sector[key];
      }));
      add(label, ...inputs, buttons[key] ?? "");
    }
    add("RH below", field("Only RH below", [0, 1], () => sector.rh_min, (value) => (sector.rh_min = value)));
    // A window that was written by hand may have limits for which there is no control here.
    for (const [key, value] of Object.entries(sector)) if (!(key in SPANS) && key !== "rh_min") add(key, JSON.stringify(value));
    return form;
  }

  sayOfEffect(text) {
    $("effect").replaceChildren(...(text ? [element("span", { className: "quiet" }, text)] : []));
  }

  showEffect(effect, sweep) {
    const row = (tag, ...cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
    const gates = (label, own) => row("td", label, number(own.kept), `−${number(own.lost)}`, `+${number(own.gained)}`);
    let rain = "There is no PPI in this volume, so rain is not summed.";
    if (effect.rain) {
      const [before, after] = effect.rain, share = ((after - before) / before) * 100;
      const change = before === after ? "no change" : before ? `${share > 0 ? "+" : "−"}${+Math.abs(share).toPrecision(2)}%` : "all new";
      rain = `Rain on the lowest PPI: ${change} (${number(Math.round(before))} → ${number(Math.round(after))} mm/h km²)`;
    }
    $("effect").replaceChildren(
      element("table", {}, row("th", "Gates", "before", "lost", "gained"), gates("This sweep", effect.sweeps[sweep]), gates("Volume", effect.volume)),
      element("div", {}, rain),
    );
  }
}
