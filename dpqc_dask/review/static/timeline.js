"use strict";

const MOST_LISTED = 200;

// Where to look: the ranked list, and one site's counts over time.
class Timeline extends Figure {
  async start(item, { picked, chose }) {
    await this.embed(item);
    this.chose = chose;
    this.fill = coalesced(() => this.fetchCounts());
    this.part("times").change.connect(debounced(this.fill, 150));
    let down;
    $("timeline").addEventListener("pointerdown", (event) => (down = event), true);
    $("timeline").addEventListener("pointerup", (event) => {
      const point = this.at("timeline", event);
      if (!point || Math.abs(event.clientX - down?.clientX) > 3) return;
      const pixel = (time) => this.view("timeline").frame.x_scale.compute(time);
      const sign = point[1] > this.top / 4 && this.ofSite.find((one) => Math.abs(pixel(Date.parse(one.time)) - pixel(point[0])) < 6);
      if (sign) chose(sign);
      else picked(new Date(point[0]).toISOString());
    }, true);
    $("timeline").ondblclick = () => this.showAll();
    $("this-site").onchange = () => this.list();
  }

  get ofSite() {
    return this.state.findings.filter((one) => one.site === this.site?.name && one.time);
  }

  update(state) {
    this.state = state;
    this.site &&= state.sites.find((site) => site.name === this.site.name);
    this.list();
    if (this.site) this.fill();
  }

  showAll() {
    const [first, last] = [this.site.first, this.site.last].map(Date.parse), margin = Math.max((last - first) / 40, 60e3);
    this.part("times").setv({ start: first - margin, end: last + margin });
    this.fill();
  }

  point(frame) {
    const now = Date.parse(frame.time), { start, end } = this.part("times");
    this.part("now").location = now;
    if (frame.site !== this.site?.name) {
      this.site = this.state.sites.find((site) => site.name === frame.site);
      this.showAll();
      if ($("this-site").checked) this.list();
    } else if (now < start || now > end) {
      this.part("times").setv({ start: now - (end - start) / 2, end: now + (end - start) / 2 });
    }
    $("timeline-title").textContent = `${frame.site}: volume ${number(frame.place + 1)} of ${number(this.site.volumes)}`;
  }

  async fetchCounts() {
    const within = (ms) => new Date(Math.min(Math.max(ms, Date.UTC(1901)), Date.UTC(2199))).toISOString();
    const { start, end } = this.part("times"), signs = this.ofSite;
    const { time, kept, removed } = await ask("timeline", { sites: [this.site.name], start: within(start), end: within(end) });
    const onLogAxis = (gates) => gates.map((count) => Math.max(count, 10));
    this.top = 20 * Math.max(100, ...kept, ...removed);
    this.part("gates").setv({ start: Math.min(this.top / 200, ...onLogAxis([...kept, ...removed])) / 2, end: this.top });
    this.part("counts").data = { time: time.map((seconds) => 1000 * seconds), kept: onLogAxis(kept), removed: onLogAxis(removed) };
    this.part("signs").data = {
      time: signs.map((one) => Date.parse(one.time)), y: signs.map(() => this.top / 2.5), size: signs.map((one) => 4 + 8 * one.score),
    };
  }

  list() {
    const wanted = (site) => !$("this-site").checked || site === this.site?.name;
    const found = this.state.findings.filter((one) => wanted(one.site));
    const rows = found.slice(0, MOST_LISTED).map((one) => {
      const text = `${one.volumes > 1 ? ` in ${number(one.volumes)} volumes` : ""}: ${one.text}`;
      const when = `${one.site} ${one.time ? plainTime(one.time).slice(0, 16) : ""} `;
      const button = element("button", { title: `${one.file ?? one.kind}${text}` }, when, element("b", {}, one.kind), text);
      button.onclick = () => {
        $("findings").querySelector("[aria-current]")?.removeAttribute("aria-current");
        button.setAttribute("aria-current", true);
        this.chose(one);
      };
      return element("li", {}, button);
    });
    const notes = found.length ? [] : ["Nothing stands out."];
    if (found.length > MOST_LISTED) notes.push("Those that rank lower are not listed.");
    for (const site of this.state.sites.filter((one) => wanted(one.name))) {
      if (site.unfinished) notes.push(`${site.name}: ${number(site.unfinished)} unfinished volumes are left out; dpqc verify says why.`);
      if (site.without_places) {
        notes.push(`${site.name}: the tables of ${counted(site.without_places, "volume")} do not say where echo is kept, ` +
          "so spikes and fixed echo are not found there. dpqc run --force adds that.");
      }
    }
    $("findings").replaceChildren(...rows, ...notes.map((note) => element("li", { className: "quiet" }, note)));
  }
}
