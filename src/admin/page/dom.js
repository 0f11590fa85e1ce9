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
 * @param {number} [limit] With it, the size is in the units that the limit was written in: 500 GB, not 465.7 GiB.
 * @returns {string}
 */
export function size(bytes, limit = 1024) {
  const [step, unit] = limit % 1e6 === 0 || limit % 1024 ? [1000, "B"] : [1024, "iB"];
  const power = [1, 2, 3, 4, 5].filter((it) => bytes >= step ** it).length;
  return power ? `${(bytes / step ** power).toFixed(1)} ${"KMGTP"[power - 1]}${unit}` : `${bytes} B`;
}

/**
 * "40 s", "21 h", "63 days".
 * @param {number} seconds
 * @returns {string}
 */
export function span(seconds) {
  if (seconds < 120) return `${Math.max(seconds, 0)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/**
 * "in 21 h", by the proxy's clock rather than the browser's.
 * @param {string} time
 * @param {string} now
 * @returns {string}
 */
export function until(time, now) {
  return time > now ? `in ${span((Date.parse(time) - Date.parse(now)) / 1000)}` : "now";
}

/**
 * @param {string} time
 * @param {string} now
 * @returns {string}
 */
export function ago(time, now) {
  return `${span((Date.parse(now) - Date.parse(time)) / 1000)} ago`;
}

/**
 * Each row's first cell is its heading. A title that begins with `<` marks a column of text, which may wrap.
 * @param {string[]} titles
 * @param {(Node | string)[][][]} rows
 * @returns {Element}
 */
export function table(titles, rows) {
  const columns = titles.map((title) => ({ "data-label": title.replace("<", ""), class: title.startsWith("<") ? "text" : "" }));
  const head = element("tr", {}, ...columns.map((column) => element("th", { scope: "col", class: column.class }, column["data-label"])));
  const cell = (/** @type {(Node | string)[]} */ content, /** @type {number} */ at) =>
    at ? element("td", columns[at], element("div", {}, ...content)) : element("th", { scope: "row" }, ...content);
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows.map((row) => element("tr", {}, ...row.map(cell)))));
}
