"use strict";

const MOST_LISTED = 200;

// Where to look: the ranked list of findings.
class Findings {
  constructor(chose) {
    this.chose = chose;
    $("this-site").onchange = () => this.list();
  }

  update(state) {
    this.state = state;
    this.list();
  }

  point({ site }) {
    const moved = site !== this.site;
    this.site = site;
    if (moved && $("this-site").checked) this.list();
  }

  open(finding) {
    this.current = finding.id + finding.site;
    finding.seen = true;
    ask("mark", { site: finding.site, finding: finding.id }).catch((error) => complain(error.message));
    this.list();
    $("findings").querySelector("[aria-current=true]")?.scrollIntoView({ block: "nearest" });
    this.chose(finding);
  }

  // Forwards it passes over those that have been seen, until none is left.
  next(direction) {
    const { listed } = this, now = listed.findIndex((one) => one.id + one.site === this.current);
    const onwards = [...listed.slice(now + 1), ...listed.slice(0, now + 1)];
    const finding = direction < 0 ? listed.at(Math.max(now, 0) - 1) : (onwards.find((one) => !one.seen) ?? onwards[0]);
    if (finding) this.open(finding);
  }

  list() {
    const wanted = (site) => !$("this-site").checked || site === this.site;
    const found = this.state.findings.filter((one) => wanted(one.site));
    this.listed = found.slice(0, MOST_LISTED);
    const rows = this.listed.map((one) => {
      const text = `${one.volumes > 1 ? ` in ${number(one.volumes)} volumes` : ""}: ${one.text}`;
      const when = `${one.site} ${one.time ? plainTime(one.time).slice(0, 16) : ""} `;
      const properties = { title: `${one.file ?? one.kind}${text}`, className: one.seen ? "seen" : "", onclick: () => this.open(one) };
      const button = element("button", properties, when, element("b", {}, one.kind), text);
      button.setAttribute("aria-current", one.id + one.site === this.current);
      return element("li", {}, button);
    });
    const notes = found.length ? [] : ["Nothing stands out."];
    if (found.length > MOST_LISTED) notes.push(`Only the first ${MOST_LISTED} findings are listed.`);
    for (const site of this.state.sites.filter((one) => wanted(one.name))) {
      if (site.unfinished) notes.push(`${site.name}: ${number(site.unfinished)} unfinished volumes are left out; dpqc verify says why.`);
      if (site.without_places) {
        notes.push(`${site.name}: spikes and fixed echo cannot be found in ${counted(site.without_places, "volume")} from an ` +
          "earlier release. To include them, process them again with dpqc run --force.");
      }
    }
    $("findings").replaceChildren(...rows, ...notes.map((note) => element("li", { className: "quiet" }, note)));
    $("next-finding").disabled = !found.length;
  }
}
