// Builds elements and formats numbers. Text only ever enters the page as text nodes.

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 * @returns {Element}
 */
export function element(tag, attributes, ...children) {
  const drawn = ["svg", "line", "polyline", "circle", "text"].includes(tag);
  const made = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * A paragraph in which `commands` stand out.
 * @param {string} text
 * @returns {Element}
 */
export function sentence(text) {
  return element("p", {}, ...text.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part)));
}

/**
 * @param {number} number
 * @returns {string}
 */
export function count(number) {
  return Math.round(number).toLocaleString("en");
}

/**
 * "1 request", "2 requests".
 * @param {number} number
 * @param {string} thing
 * @returns {string}
 */
export function plural(number, thing) {
  return `${count(number)} ${thing}${number === 1 ? "" : "s"}`;
}

/**
 * @param {number} bytes
 * @returns {string}
 */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 5);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

/**
 * "in 21 h", by the proxy's clock rather than the browser's.
 * @param {string} time
 * @param {string} now
 * @returns {string}
 */
export function until(time, now) {
  const seconds = (Date.parse(time) - Date.parse(now)) / 1000;
  if (seconds <= 0) return "now";
  if (seconds < 120) return `in ${seconds} s`;
  if (seconds < 7200) return `in ${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `in ${Math.floor(seconds / 3600)} h` : `in ${Math.floor(seconds / 86400)} days`;
}
