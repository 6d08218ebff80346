"use strict";

// One site's counts over time, with its findings and the volumes that have been seen.
class Timeline extends Figure {
  async start(item, { picked, chose }) {
    await this.embed(item);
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
  }

  get ofSite() {
    return this.state.findings.filter((one) => one.site === this.site?.name && one.time);
  }

  update(state) {
    this.state = state;
    this.site &&= state.sites.find((site) => site.name === this.site.name);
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
    } else if (now < start || now > end) {
      this.part("times").setv({ start: now - (end - start) / 2, end: now + (end - start) / 2 });
    }
    $("timeline-title").textContent = `${frame.site}: volume ${number(frame.place + 1)} of ${number(this.site.volumes)}`;
  }

  async fetchCounts() {
    const within = (ms) => new Date(Math.min(Math.max(ms, Date.UTC(1901)), Date.UTC(2199))).toISOString();
    const { start, end } = this.part("times"), signs = this.ofSite;
    const { time, kept, removed, seen } = await ask("timeline", { sites: [this.site.name], start: within(start), end: within(end) });
    const onLogAxis = (gates) => gates.map((count) => Math.max(count, 10));
    this.top = 20 * Math.max(100, ...kept, ...removed);
    const bottom = Math.min(this.top / 200, ...onLogAxis([...kept, ...removed])) / 4, looked = time.filter((_, index) => seen[index]);
    this.part("gates").setv({ start: bottom, end: this.top });
    this.part("seen").data = { time: looked.map((seconds) => 1000 * seconds), y: looked.map(() => 1.4 * bottom) };
    this.part("counts").data = { time: time.map((seconds) => 1000 * seconds), kept: onLogAxis(kept), removed: onLogAxis(removed) };
    this.part("signs").data = {
      time: signs.map((one) => Date.parse(one.time)), y: signs.map(() => this.top / 2.5), size: signs.map((one) => 4 + 8 * one.score),
    };
  }
}
