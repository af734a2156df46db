// Text from outside only ever becomes a text node here, so it can never become markup.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function find(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page has no #${id}`);
  return found;
}

/** @param {string} id */
export const element = (id) => find(id, HTMLElement);
/** @param {string} id */
export const button = (id) => find(id, HTMLButtonElement);
/** @param {string} id */
export const input = (id) => find(id, HTMLInputElement);
/** @param {string} id */
export const select = (id) => find(id, HTMLSelectElement);

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {...(Node | string | null | false)} children
 * @returns {HTMLElement}
 */
export function make(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter((child) => child !== null && child !== false));
  return made;
}

/**
 * @param {HTMLElement} target
 * @param {() => unknown} action
 * @returns {HTMLElement}
 */
export function onClick(target, action) {
  target.addEventListener("click", action);
  return target;
}

/**
 * @param {string} id
 * @param {() => unknown} action
 */
export function onSubmit(id, action) {
  element(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

/**
 * Keeps the choice, if it is still there.
 * @param {HTMLSelectElement} list
 * @param {[string, string][]} choices Values and their labels.
 */
export function offer(list, choices) {
  const chosen = list.value;
  list.replaceChildren(...choices.map(([value, label]) => new Option(label, value, false, value === chosen)));
}

/**
 * @param {HTMLElement} pad
 * @param {HTMLInputElement} field
 * @param {string} extraKey What stands left of the zero.
 */
export function fillKeypad(pad, field, extraKey) {
  for (const key of [..."123456789", extraKey, "0", "⌫"]) {
    const press = () => {
      field.value = { "⌫": field.value.slice(0, -1), C: "" }[key] ?? field.value + key;
      field.focus();
    };
    pad.append(onClick(make("button", { type: "button", tabindex: "-1" }, key), press));
  }
}

/** @param {number} fen */
export function yuan(fen) {
  return `¥${Math.floor(fen / 100)}.${String(fen % 100).padStart(2, "0")}`;
}
