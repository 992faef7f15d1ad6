// Text reaches the page only through these, as text nodes, so a name or a note is never read as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Leaves equal text alone, which a screen reader would otherwise announce again.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rebuilds the children only when `values` change, so that focus and an open list survive an update.
export function setChildren(node, values, make) {
  const key = JSON.stringify(values);
  if (node.shownValues === key) return;
  node.shownValues = key;
  node.replaceChildren(...values.map(make));
}

export const isTyping = ({ target }) => target.matches("input:not([type=checkbox]), select");
export const isWriting = ({ target }) => target.matches("input:not([type])");
export const count = (number) => number.toLocaleString("en");
