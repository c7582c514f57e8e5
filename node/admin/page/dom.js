// Builds and updates DOM elements, in place of a framework. Site names and warnings come from other machines, so text
// only ever becomes text nodes and attribute values, never markup.

const SVG = "http://www.w3.org/2000/svg";

// Children may be nested in arrays. Falsy ones other than 0 are skipped, so that `condition && child` works.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) setAttribute(element, name, value);
  }
  for (const child of children.flat(Infinity)) {
    if (child || child === 0) element.append(child);
  }
  return element;
}

function setAttribute(element, name, value) {
  // The content security policy forbids the style attribute, but not the style object.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);
export const classes = (...names) => names.filter(Boolean).join(" ");

// Changes `parent` in place to hold `children`, so that focus, selected text and tooltips survive each refresh.
export function show(parent, ...children) {
  patch(parent, html("div", {}, children));
}

// Makes the children of `old` equal to those of `fresh`, reusing each node that has the same position and tag.
function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  const present = [...old.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    const there = present[index];
    if (!there) old.append(node);
    else if (there.nodeName !== node.nodeName) there.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) {
      if (there.data !== node.data) there.data = node.data;
    } else if (!there.isEqualNode(node)) {
      for (const name of there.getAttributeNames()) if (!node.hasAttribute(name)) there.removeAttribute(name);
      for (const { name, value } of node.attributes) if (there.getAttribute(name) !== value) setAttribute(there, name, value);
      patch(there, node);
    }
  });
}
