"use strict";

const MOST_WINDOWS = 100;

const covers = (saved, site, time) =>
  (!saved.sites.length || saved.sites.includes(site)) && (saved.start ?? time) <= time && time <= (saved.end ?? time);

function describeScope({ sites, start, end }) {
  const until = start && end?.startsWith(start.slice(0, 10)) ? end.slice(11) : end;
  const times = start && end ? (start === end ? start : `${start} to ${until}`) : start ? `from ${start}` : end ? `until ${end}` : "all times";
  return `${sites.join(", ") || "All sites"}, ${times}`;
}

function describeSettings({ change, fixed }) {
  const sector = ({ azimuth }) => (Array.isArray(azimuth) ? `sector ${azimuth.join("–")}°` : "sector");
  const parts = Object.entries(change).flatMap(([key, value]) =>
    key === "sectors" && Array.isArray(value) ? value.map(sector) : `${key} = ${JSON.stringify(value)}`);
  return [...parts, ...fixed].join(", ");
}

// The catalog's windows, the latest first. Those that cover the volume on show come before the others.
class WindowList {
  constructor({ show, edit, remove }) {
    Object.assign(this, { show, edit, remove });
  }

  fill(windows, { site, time, editing, locked }) {
    const rows = windows.map((saved) => ({ saved, here: covers(saved, site, time) })).reverse().sort((a, b) => b.here - a.here);
    const shown = rows.slice(0, MOST_WINDOWS), key = JSON.stringify([shown.map((row) => [row.saved.id, row.here]), editing, locked]);
    if (key === this.key) return;
    this.key = key;
    const notes = !rows.length ? ["None yet."] : rows.length > shown.length ? ["To list an older window, go to its time."] : [];
    $("window-count").textContent = rows.length || "";
    $("windows").replaceChildren(
      ...shown.map((row) => this.row(row, editing, locked)), ...notes.map((note) => element("li", { className: "quiet" }, note)));
  }

  row({ saved, here }, editing, locked) {
    const button = (text, onclick, disabled) => element("button", { className: "small", onclick, disabled }, text);
    const item = element("li", { className: `window${here ? " here" : ""}` },
      element("b", {}, saved.note), element("div", {}, describeSettings(saved)),
      element("div", { className: "quiet" }, describeScope(saved), here ? " (includes this volume)" : ""),
      element("div", { className: "line" }, button("Show", () => this.show(saved), false),
        button("Edit", () => this.edit(saved), locked), button("Remove", () => this.remove(saved), locked)));
    item.setAttribute("aria-current", saved.id === editing);
    return item;
  }
}
