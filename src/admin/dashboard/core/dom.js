// Builds elements. A string only ever becomes text, with the characters that hide or reorder text spelled out.

/** @typedef {Node | string | number | null | undefined | false | ContentList} Content */
/** @typedef {{ [index: number]: Content, length: number }} ContentList An array; JSDoc types cannot nest one. */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: Event) => unknown)>} Attributes */

const UNSEEN = /((?:(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}])+)/u;

/** @param {string} character */
const codePoint = (character) => `U+${character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}`;

/** @param {Content} content @returns {Node[]} */
export function nodes(content) {
  if (Array.isArray(content)) return content.flatMap(nodes);
  if (content instanceof Node) return [content];
  if (!content && content !== 0) return [];
  return String(content)
    .split(UNSEEN)
    .map((run, index) =>
      index % 2 ? h("span", { class: "unseen" }, [...run].map(codePoint).join(" ")) : new Text(run),
    );
}

/** @param {Element} element @param {Content} content */
export function fill(element, content) {
  element.replaceChildren();
  for (const node of nodes(content)) element.append(node);
}

/** @template {Element} E @param {E} element @param {Attributes} attributes @param {Content[]} children */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value || value === 0 || value === "") element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Attributes} [attributes] @param {Content[]} children
 */
export const h = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Attributes} attributes @param {Content[]} children */
export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Like `fill`, but keeps the nodes that stay, and with them the focus, selection and scroll position.
 * Elements with a `data-key` are kept only for the same key. A wanted node that is already a child is left as it is.
 * @param {Element} parent @param {Node[]} wanted
 */
export function patch(parent, wanted) {
  /** @param {Node} node */
  const kind = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;
  const focused = document.activeElement;
  const spare = Map.groupBy([...parent.childNodes].reverse(), kind);
  const kept = wanted.map((fresh) => update(spare.get(kind(fresh))?.pop(), fresh));
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of kept) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
  // A row that changes its place loses the focus.
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

/** @param {Node | undefined} old @param {Node} fresh */
function update(old, fresh) {
  if (old === fresh) return old;
  if (old instanceof Element && fresh instanceof Element) {
    // The operator opens and closes a fold, and a refresh must not undo that.
    if (old instanceof HTMLDetailsElement) fresh.toggleAttribute("open", old.open);
    if (old instanceof HTMLInputElement) old.checked = fresh.hasAttribute("checked");
    for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    Reflect.set(old, "onclick", Reflect.get(fresh, "onclick"));
    patch(old, [...fresh.childNodes]);
  } else if (old && old.nodeValue !== fresh.nodeValue) {
    old.nodeValue = fresh.nodeValue;
  }
  return old ?? fresh;
}
