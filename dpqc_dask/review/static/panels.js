"use strict";

const PANELS = ["panel0", "panel1", "panel2"];
const MOST_PIXELS = 800;
const TESTS = {
  cz: "weak reflectivity", rh: "low correlation (RHOHV)", dr: "extreme differential reflectivity (ZDR)",
  sd: "noisy differential phase", kd: "extreme specific differential phase (KDP)", ap: "anomalous propagation",
  sq: "low signal quality", auto: "false echo, by the trained classifier", restored: "failed a test, but kept as strong rain",
};

// The three linked maps, and the pointer on them.
class Panels extends Figure {
  async start(item, { moved, resized, pointed, dragged }) {
    await this.embed(item);
    this.Pixels = this.part("image0").data.image[0].constructor;
    for (const axis of ["x", "y"]) this.part(axis).change.connect(() => this.placing || moved());
    new ResizeObserver(resized).observe($("panels"));
    const under = (event) => PANELS.find((name) => this.at(name, event));
    const track = (event) => {
      const was = this.hover;
      this.hover = event?.composedPath().includes($("panels")) && !event.buttons ? event : null;
      if (was || this.hover) pointed();
    };
    let drag = null;
    // These listen while capturing, to get in before bokeh's own dragging.
    $("panels").addEventListener("pointerdown", (event) => {
      document.activeElement.blur();
      if (event.button || !(this.drawing || event.shiftKey) || !under(event)) return;
      event.stopPropagation();
      drag = { name: under(event), path: [this.at(under(event), event)], from: event };
    }, true);
    addEventListener("pointermove", (event) => {
      if (drag) {
        drag.path.push(this.at(drag.name, event, true));
        dragged(drag.path, false);
      }
      track(event);
    }, true);
    $("panels").addEventListener("pointerleave", () => track(null));
    addEventListener("pointerup", (event) => {
      track(event);
      if (!drag) return;
      const length = Math.hypot(event.clientX - drag.from.clientX, event.clientY - drag.from.clientY);
      dragged(length < 4 ? null : [...drag.path, this.at(drag.name, event, true)], true);
      drag = null;
    }, true);
  }

  // In km. It is worked out anew each time, since the map can move under a pointer that stays.
  get pointer() {
    return (this.hover && PANELS.map((name) => this.at(name, this.hover)).find(Boolean)) || null;
  }

  setDrawing(on) {
    this.drawing = on;
    $("panels").classList.toggle("drawing", on);
    $("draw").setAttribute("aria-pressed", on);
  }

  get extent() {
    return ["x", "y"].flatMap((axis) => [this.part(axis).start, this.part(axis).end]);
  }

  get size() {
    const { width, height } = this.view("panel0").frame.bbox;
    const scale = Math.min(Math.max(devicePixelRatio, 1.5), MOST_PIXELS / Math.max(width, height));
    return [width, height].map((pixels) => Math.max(Math.round(pixels * scale), 8));
  }

  get kmPerPixel() {
    return (this.part("x").end - this.part("x").start) / this.view("panel0").frame.bbox.width;
  }

  outline(kind, lines) {
    const source = this.part(kind);
    if (lines.length || source.data.xs.length) source.data = { xs: lines.map(([x]) => x), ys: lines.map(([, y]) => y) };
  }

  show(frame, isRhi, place) {
    const [left, right, bottom, top] = frame.extent, [width, height] = frame.size;
    this.placing = true;
    if (place) {
      this.part("x").setv({ start: left, end: right });
      this.part("y").setv({ start: bottom, end: top });
    }
    this.placing = false;
    frame.panels.forEach((panel, index) => {
      const image = new this.Pixels(coloured(panel, width * height).buffer, [height, width]);
      this.part(`image${index}`).data = { image: [image], x: [left], y: [bottom], dw: [right - left], dh: [top - bottom] };
      $("legends").children[index].replaceChildren(...legend(panel));
    });
    this.outline("rings", isRhi ? [] : rings(frame.extent));
    for (const [kind, lines] of Object.entries(frame.outlines)) this.outline(kind, lines);
  }
}

function coloured({ codes, palette }, count) {
  const table = new Uint32Array(256), bytes = new Uint8Array(table.buffer), pixels = new Uint32Array(count);
  palette.forEach((hex, index) => bytes.set([...hex.match(/\w\w/g).map((pair) => parseInt(pair, 16)), 255], 4 * index + 4));
  const text = atob(codes ?? "");
  for (let pixel = 0; pixel < text.length; pixel++) pixels[pixel] = table[text.charCodeAt(pixel)];
  return pixels;
}

function legend({ palette, scale, keys }) {
  const painted = (made, background) => Object.assign(made.style, { background }) && made;
  if (!scale) return keys.map(([name, colour]) => element("span", { className: "key", title: TESTS[name] ?? name }, painted(element("i"), colour), name));
  const tick = ([value, share]) => {
    const made = element("span", {}, `${value}`.replace("-", "−"));
    Object.assign(made.style, { left: `${100 * share}%`, transform: share ? "" : "none" });
    return made;
  };
  const bar = painted(element("div", { className: "bar" }), `linear-gradient(to right, ${palette.join()})`);
  return [element("div", { className: "scale" }, bar, element("span", {}, scale.units), element("div", { className: "ticks" }, ...scale.ticks.map(tick)))];
}

function rings([left, right, bottom, top]) {
  const step = [10, 25, 50, 100].find((km) => 7 * km >= right - left) ?? 100;
  const reach = Math.min(Math.hypot(Math.max(-left, right), Math.max(-bottom, top)), 500);
  const turn = Array.from({ length: 91 }, (_, index) => (index * Math.PI) / 45);
  return Array.from({ length: reach / step }, (_, ring) => [Math.sin, Math.cos].map((side) => turn.map((angle) => (ring + 1) * step * side(angle))));
}

function showGate(gate) {
  if (!gate) {
    $("gate").replaceChildren(element("div", { className: "quiet" },
      "Point at a gate for its values. ← → step through times, ↑ ↓ through sweeps. The wheel zooms. Axes are in km."));
    return;
  }
  const at = gate.position, fixed = (value, digits) => value?.toFixed(digits) ?? "?";
  const verdict = gate.failed.includes("no_echo") ? "no echo" : gate.failed.length ? `removed; failed ${gate.failed.join(", ")}`
    : gate.restored.length ? `kept; restored after failing ${gate.restored.join(", ")}` : "kept";
  const values = Object.entries(gate.values).map(([name, value]) => `${name}\u00a0${gate.classes[name] ?? value ?? "–"}`).join(" · ");
  const masked = gate.failed.length && !gate.measured && !gate.failed.includes("no_echo");
  $("gate").replaceChildren(
    element("div", {}, element("b", {}, verdict), ` at azimuth ${fixed(at.azimuth, 1)}°, elevation ${fixed(at.elevation, 1)}°, ` +
      `range ${fixed(at.range_km, 2)} km, ${fixed(at.height_km, 2)} km above sea level, ` +
      `latitude ${fixed(at.latitude, 3)}, longitude ${fixed(at.longitude, 3)}`),
    element("div", {}, values, element("span", { className: "quiet" }, masked ? "  (the other values of a removed gate have to be read from the source file)" : "")),
  );
}
