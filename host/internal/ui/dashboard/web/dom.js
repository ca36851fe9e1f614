// Every node on the page is made here, and a string only ever becomes text.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show gives an element new content. It changes only what differs, so that
// focus, selection and scrolling survive each refresh.
function show(id, ...children) {
  patch(document.getElementById(id), html("div", { id }, children));
}

function patch(old, next) {
  const wanted = [...next.childNodes];
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
  wanted.forEach((node, i) => {
    const present = old.childNodes[i];
    if (!present) return old.append(node);
    if (present.isEqualNode(node)) return;
    if (present.nodeName !== node.nodeName || !node.attributes) return present.replaceWith(node);
    for (const { name } of [...present.attributes]) {
      if (!node.hasAttribute(name)) present.removeAttribute(name);
    }
    for (const { name, value } of node.attributes) {
      if (present.getAttribute(name) !== value) present.setAttribute(name, value);
    }
    patch(present, node);
  });
}

const tones = new Map(Object.entries({
  running: "live", placing: "warn", succeeded: "good", failed: "bad",
  ok: "good", failing: "bad", broken: "bad", stale: "warn",
  active: "good", leased: "good", accepted: "good", offered: "live", orphaned: "warn", stopping: "warn",
  direct: "good", relayed: "warn", live: "good", offline: "bad",
}));

const badge = (word) => html("span", { class: `badge ${tones.get(word) ?? ""}` }, word);
const note = (...text) => html("p", { class: "note" }, text);
const notice = (tone, text) => html("p", { class: `notice ${tone}` }, text);
const peerName = (id, name) => html("code", { title: id }, name || shortPeer(id));
const hostName = (host) => peerName(host.peer_id, host.unverified ? `~${host.name}` : host.name);

function card(title, aside, ...body) {
  return html("section", { class: "card", "data-card": title },
    html("div", { class: "card-head" }, html("h3", {}, title), aside), body);
}

// A column is [heading, cell, class].
function table(label, { rows, total }, columns, whenEmpty) {
  if (!rows.length) return note(whenEmpty);
  return [
    html("div", { class: "scroll", tabindex: 0, role: "group", "aria-label": label },
      html("table", {},
        html("thead", {}, html("tr", {}, columns.map(([heading, , kind]) => html("th", { scope: "col", class: kind }, heading)))),
        html("tbody", {}, rows.map((row) => html("tr", {}, columns.map(([, cell, kind]) => html("td", { class: kind }, cell(row)))))))),
    total > rows.length && note(`The first ${rows.length} of ${whole(total)}.`),
  ];
}
