// Building and updating elements. A string is only ever a text node or an attribute's value.

const TYPING_PAUSE_MS = 250;

export const $ = (selector) => document.querySelector(selector);

/** `html("p", {class: "x"}, "text", child)`. Whatever is false, null or undefined is left out. */
export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** One of several links, of which one is chosen. */
export const choice = (href, isChosen, ...text) =>
  html("a", { href, "aria-current": isChosen && "true" }, text);

export const banner = (tone, heading, ...text) =>
  html("p", { class: `banner ${tone}` }, heading && html("strong", {}, `${heading}. `), text);

/** Make `parent` hold `children`, in place, so that focus, scrolling and selection survive. */
export function patch(parent, ...children) {
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  const identity = focused?.dataset.identity;
  morph(parent, fill(document.createDocumentFragment(), {}, children));
  // When a list is reordered, the focus goes with its item.
  if (identity !== undefined && document.activeElement.dataset.identity !== identity) {
    const items = [...parent.querySelectorAll("[data-identity]")];
    items.find((item) => item.dataset.identity === identity)?.focus({ preventScroll: true });
  }
}

/** Call `act` when the user pauses in typing. Gives a function that says if that is yet to come. */
export function afterTyping(input, act) {
  let timer = null;
  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      timer = null;
      act();
    }, TYPING_PAUSE_MS);
  });
  return () => timer !== null;
}

const isPresent = (value) => value !== false && value !== null && value !== undefined;

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (isPresent(value)) setAttribute(element, name, value);
  }
  element.append(...children.flat(Infinity).filter(isPresent));
  return element;
}

function setAttribute(element, name, value) {
  // The content security policy allows a style only by way of the object model.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

function morph(parent, model) {
  const wanted = [...model.childNodes];
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old.isEqualNode(node)) return;
    else if (old instanceof Text) old.data = node.data;
    else {
      for (const name of old.getAttributeNames()) {
        if (!node.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of node.attributes) {
        if (old.getAttribute(name) !== value) setAttribute(old, name, value);
      }
      morph(old, node);
    }
  });
}
