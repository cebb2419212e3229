// Builds elements. A string only ever becomes a text node, so no name from a device can become markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces only what differs, so that a selection survives and a screen reader is not told twice. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, index) => {
    const held = parent.childNodes[index];
    if (!held) parent.append(node);
    else if (!held.isEqualNode(node)) held.replaceWith(node);
  });
}

export const card = (title, ...children) =>
  h("section", { class: "card", "aria-label": title }, h("h2", {}, title), children);

export const badge = (level, text) => h("span", { class: "badge", "data-level": level }, text);

export const field = (label, input) => h("label", { class: "field" }, h("span", {}, label), input);

export const facts = (pairs) =>
  h("dl", { class: "facts" }, pairs.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));

/** A heading and its columns of numbers; `rows` are arrays that start with their name. */
export function numberTable([first, ...columns], rows) {
  const head = h("tr", {}, h("th", {}, first), columns.map((name) => h("th", { class: "number" }, name)));
  const body = rows.map(([name, ...values]) =>
    h("tr", {}, h("th", { scope: "row" }, name), values.map((value) => h("td", { class: "number" }, value))),
  );
  return h("table", {}, h("thead", {}, head), h("tbody", {}, body));
}
