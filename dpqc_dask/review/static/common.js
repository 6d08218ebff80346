"use strict";
// Text from the store or a user only ever becomes text nodes, through `element` and `textContent`.

const TOKEN = new URLSearchParams(location.search).get("token");
const $ = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en-US");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const plainTime = (iso) => iso.replace("T", " ").replace("Z", "");
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function fillSelect(select, options, chosen) {
  const key = JSON.stringify(options);
  if (select.dataset.key !== key) select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  select.dataset.key = key;
  select.value = chosen;
}

function complain(text) {
  $("problem").textContent = text;
  $("problem").hidden = !text;
}

async function ask(name, request = {}) {
  let response;
  try {
    response = await fetch(`api/${name}?token=${TOKEN}`, { method: "POST", body: JSON.stringify(request) });
  } catch {
    throw new Error("dpqc review does not answer. Has it ended, or has the tunnel closed?");
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Calls that come while the work runs lead to one more run, so a held key or a slider never builds a queue.
function coalesced(work, onError = (error) => complain(error.message)) {
  let running = null, again = false;
  const run = async () => {
    while (again) {
      again = false;
      await work(() => again).catch(onError);
    }
    running = null;
  };
  return () => {
    again = true;
    return (running ??= run());
  };
}

function debounced(action, ms) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, ms);
  };
}

class Figure {
  constructor(id) {
    this.id = id;
  }

  async embed(item) {
    this.views = await Bokeh.embed.embed_item(item, this.id);
    this.document = Bokeh.documents.at(-1);
    this.parts = {};
  }

  part(name) {
    return (this.parts[name] ??= this.document.get_model_by_name(name));
  }

  view(name) {
    return this.views.find_one(this.part(name));
  }

  // The pointer in a plot's own units, or null outside its frame unless `beyond`.
  at(name, event, beyond = false) {
    const view = this.view(name), corner = view.el.getBoundingClientRect();
    const x = event.clientX - corner.left, y = event.clientY - corner.top;
    if (!beyond && !view.frame.bbox.contains(x, y)) return null;
    return [view.frame.x_scale.invert(x), view.frame.y_scale.invert(y)];
  }
}
