"use strict";

const DRY = "no_precip.enabled";
const SPANS = { azimuth: ["Azimuth °", 0, 360], range_km: ["Range km", 0, 1000], elevation: ["Elevation °", -5, 180] };

// The change that is being tried, by dotted key, and its controls.
class Trial {
  constructor(changed) {
    this.change = {};
    this.knobs = [];
    this.changed = changed;
    $("clear").onclick = () => this.replace({});
    $("dry").onchange = () => this.set(DRY, $("dry").checked || undefined);
    $("knob").onchange = () => this.showKnob();
    $("knob-switch").onchange = () => this.turn($("knob-switch").checked);
    for (const input of [$("knob-slider"), $("knob-number")]) {
      input.oninput = () => Number.isFinite(input.valueAsNumber) && this.turn(input.valueAsNumber);
    }
  }

  get isOn() {
    return Object.keys(this.change).length > 0;
  }

  get knob() {
    return this.knobs.find((knob) => knob.key === $("knob").value);
  }

  turn(value) {
    this.set(this.knob.key, value === this.knob.value ? undefined : value);
  }

  set(key, value) {
    if (value === undefined) delete this.change[key];
    else this.change[key] = value;
    this.show();
    this.changed();
  }

  replace(change) {
    this.change = change;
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
    const keys = frame.knobs.map((knob) => knob.key);
    const chosen = [$("knob").value, "rh.min", "auto.min_score", keys[0]].find((key) => keys.includes(key));
    fillSelect($("knob"), keys.map((key) => [key, key]), chosen);
    this.show();
  }

  show() {
    $("dry").checked = Boolean(this.change[DRY]);
    $("clear").disabled = !this.isOn;
    const moved = Object.entries(this.change).filter(([key]) => key !== "sectors" && key !== DRY);
    $("moved").replaceChildren(...moved.map(([key, value]) =>
      element("button", { className: "small", title: "Take this back", onclick: () => this.set(key) }, `${key} = ${JSON.stringify(value)} ✕`)));
    if (this.knob) this.showKnob();
  }

  showKnob() {
    const { key, value, slider, about } = this.knob, now = this.change[key] ?? value;
    $("knob-switch").hidden = Boolean(slider);
    $("knob-slider").hidden = $("knob-number").hidden = !slider;
    $("knob-about").textContent = `${about.replace(/\.$/, "")}. This volume has ${value}.`;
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
    const field = (label, value) => element("input", { type: "number", step: "any", ariaLabel: label, placeholder: "any", value: value ?? "" });
    const small = (text, title, onclick) => element("button", { className: "small", title, onclick }, text);
    const form = element("div", { className: "sector form" });
    const add = (key, label, inputs, read, button = "") => {
      for (const input of inputs) {
        input.oninput = () => {
          if (inputs.some((one) => one.value)) sector[key] = read();
          else delete sector[key];
          this.changed();
        };
      }
      form.append(element("span", {}, label), element("span", { className: "line" }, ...inputs, button));
    };
    const buttons = {
      azimuth: small("✕", "Take this sector back", () => this.setSectors(sectors.filter((one) => one !== sector))),
      elevation: small("this", "Only the elevation that is shown", () => {
        sector.elevation = [Math.floor(this.elevations[0] * 10 - 1) / 10, Math.ceil(this.elevations[1] * 10 + 1) / 10];
        this.setSectors(sectors);
      }),
    };
    for (const [key, [label, ...widest]] of Object.entries(SPANS)) {
      const inputs = ["from", "to"].map((end, index) => field(`${label} ${end}`, sector[key]?.[index]));
      add(key, label, inputs, () => inputs.map((input, index) => (input.value ? input.valueAsNumber : widest[index])), buttons[key]);
    }
    const rh = field("Only RH below", sector.rh_min);
    add("rh_min", "RH below", [rh], () => rh.valueAsNumber);
    return form;
  }

  showEffect(effect, sweep) {
    $("effect").classList.remove("waiting");
    if (!effect) {
      $("effect").replaceChildren();
      return;
    }
    const row = (tag, ...cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
    const gates = (label, own) => row("td", label, number(own.kept), `−${number(own.lost)}`, `+${number(own.gained)}`);
    let rain = "There is no PPI to sum rain on.";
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
