// Build elements, and update them in place. Strings only ever become text nodes.

const SVG_TAGS = new Set(["svg", "line", "rect", "circle"]);
const LIVE_PROPERTIES = ["onclick", "onchange", "checked"];

/** `h("a.quiet", {href}, "text")`. The attributes are optional; null and false are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on") || name === "checked") element[name] = value;
    else if (isPresent(value)) element.setAttribute(name, value);
  }
  if (classes.length) element.classList.add(...classes);
  element.append(...toNodes(children));
  return element;
}

/**
 * Make `parent` hold `children`, keeping the nodes that it has, so that a live update disturbs
 * neither focus nor selected text. Nodes pair up by `data-key`, or else by position.
 */
export function patch(parent, ...children) {
  const wanted = toNodes(children);
  const existing = new Map([...parent.childNodes].map((node, i) => [identity(node, i), node]));
  const nodes = wanted.map((node, i) => update(existing.get(identity(node, i)), node));
  for (const node of [...parent.childNodes]) if (!nodes.includes(node)) node.remove();
  nodes.forEach((node, i) => {
    if (parent.childNodes[i] !== node) parent.insertBefore(node, parent.childNodes[i] ?? null);
  });
}

function update(node, model) {
  if (!node) return model;
  if (node instanceof Text) {
    if (node.data !== model.data) node.data = model.data;
    return node;
  }
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  for (const name of LIVE_PROPERTIES) if (name in model) node[name] = model[name];
  patch(node, ...model.childNodes);
  return node;
}

function identity(node, position) {
  const key = node.dataset?.key;
  return key === undefined ? `${node.nodeName} at ${position}` : `${node.nodeName} for ${key}`;
}

function toNodes(children) {
  const present = children.flat(Infinity).filter(isPresent);
  return present.map((child) => (child instanceof Node ? child : new Text(child)));
}

function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}
