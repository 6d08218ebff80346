"use strict";

const THUMBNAIL = { pixels: 100, width: 56, kept: 600 }; // drawn at twice the size, so that a spike shows

// Thumbnails of the volumes around the one on show, with marks on those that have been seen.
class Strip {
  constructor({ picked, counted, mayLoad }) {
    Object.assign(this, { picked, counted, mayLoad, first: 0, volumes: [], pictures: new Map() });
    this.list = coalesced(() => this.fetchList());
    this.load = debounced(coalesced((outdated) => this.fetchPictures(outdated)), 150);
    $("strip-earlier").onclick = () => this.scroll(-this.count);
    $("strip-later").onclick = () => this.scroll(this.count);
    $("thumbnails").addEventListener("wheel", (event) => {
      event.preventDefault();
      this.scroll(2 * Math.sign(event.deltaX + event.deltaY));
    }, { passive: false });
    new ResizeObserver(() => this.scroll(0)).observe($("thumbnails"));
  }

  get count() {
    return Math.min(Math.max(Math.floor($("thumbnails").clientWidth / THUMBNAIL.width), 1), 200);
  }

  get site() {
    return this.state.sites.find((site) => site.name === this.frame.site);
  }

  update(state) {
    this.state = state;
    const version = JSON.stringify([state.sites, state.redo]);
    if (version !== this.version) this.pictures = new Map();
    this.version = version;
  }

  scroll(volumes) {
    if (!this.frame || !this.site) return;
    this.first = Math.max(Math.min(this.first + volumes, this.site.volumes - this.count), 0);
    $("strip-earlier").disabled = !this.first;
    $("strip-later").disabled = this.first + this.count >= this.site.volumes;
    this.list();
  }

  point(frame, { angle, map, section }) {
    const moved = frame.site !== this.frame?.site || frame.place !== this.frame.place, offset = frame.place - this.first;
    Object.assign(this, { frame, look: { angle, map, section } });
    this.scroll(moved && (offset < 1 || offset > this.count - 2) ? offset - Math.floor(this.count / 2) : 0);
    if (moved && frame.panels) {
      ask("mark", { site: frame.site, time: frame.time, twin: frame.twin }).then(this.list, (error) => complain(error.message));
    }
  }

  keyOf({ site, time, twin }) {
    const rounded = (_, value) => (typeof value === "number" ? +value.toFixed(1) : value);
    return JSON.stringify([site, time, twin, this.look], rounded);
  }

  async fetchList() {
    const { volumes, seen, problem } = await ask("strip", { site: this.frame.site, first: this.first, count: this.count });
    this.volumes = volumes;
    this.counted(seen);
    $("unmarked").textContent = problem;
    this.show();
    this.load();
  }

  // The buttons are reused, since one that is replaced between press and release would lose the click.
  show() {
    const row = $("thumbnails"), { pixels } = THUMBNAIL;
    while (row.children.length > this.volumes.length) row.lastChild.remove();
    while (row.children.length < this.volumes.length) {
      row.append(element("button", {}, element("canvas", { width: pixels, height: pixels }), element("span")));
    }
    this.volumes.forEach((volume, index) => {
      const button = row.children[index], [canvas, caption] = button.children, { site, time, twin, seen } = volume;
      const picture = this.pictures.get(this.keyOf(volume));
      const findings = this.state.findings.filter((one) => one.site === site && one.time === time).map((one) => one.kind);
      button.onclick = () => this.picked({ time, twin });
      button.title = [plainTime(time), seen ? "seen" : "not seen yet", ...findings, picture?.problem].filter(Boolean).join("; ");
      button.classList.toggle("seen", seen);
      button.classList.toggle("found", findings.length > 0);
      button.setAttribute("aria-current", site === this.frame.site && volume.place === this.frame.place);
      caption.textContent = time.slice(11, 16);
      canvas.className = !picture ? "pending" : picture.problem ? "failed" : "drawn";
      if (canvas.picture === picture) return;
      canvas.picture = picture;
      canvas.getContext("2d").putImageData(picture?.image ?? new ImageData(pixels, pixels), 0, 0);
    });
  }

  // One at a time and nearest first, so that they hold up no step.
  async fetchPictures(outdated) {
    const distance = (volume) => Math.abs(volume.place - this.frame.place), { pixels, kept } = THUMBNAIL;
    for (const volume of this.volumes.toSorted((a, b) => distance(a) - distance(b))) {
      const key = this.keyOf(volume), { site, time, twin } = volume, { pictures } = this;
      if (outdated() || !this.mayLoad()) return;
      if (pictures.has(key)) continue;
      const picture = await ask("thumbnail", { site, time, twin, ...this.look, size: [pixels, pixels] }).then(
        (panel) => ({ image: new ImageData(new Uint8ClampedArray(coloured(panel, pixels * pixels).buffer), pixels) }),
        (error) => ({ problem: error.message }),
      );
      pictures.set(key, picture);
      if (pictures.size > kept) pictures.delete(pictures.keys().next().value);
      this.show();
    }
  }
}
