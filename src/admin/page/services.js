// The table of services, for this month or an earlier one.

import { count, element, sentence, size } from "./dom.js";

/** @typedef {import("./quota.js").Usage} Usage */

/** Redis keeps a month's counts for a year. */
const MONTHS = 12;
const COLUMNS = ["Counted requests", "All requests", "From upstream", "Sent", "Saved", "Budget"];

/**
 * The options of the menu of months. The current one has no value, so that it follows the calendar.
 * @param {string} current
 * @returns {Element[]}
 */
export function monthOptions(current) {
  return Array.from({ length: MONTHS + 1 }, (_, back) => {
    const start = new Date(`${current}-01T00:00:00Z`);
    start.setUTCMonth(start.getUTCMonth() - back);
    const name = start.toLocaleDateString("en", { month: "long", year: "numeric", timeZone: "UTC" });
    return element("option", { value: back ? start.toISOString().slice(0, 7) : "", "data-month": start.toISOString().slice(0, 7) }, name);
  });
}

/**
 * @param {Usage} usage
 * @returns {Element}
 */
export function servicesTable(usage) {
  const isCurrent = usage.now.startsWith(usage.month);
  if (usage.total.requests === 0 && usage.total.upstream_bytes === 0) {
    return sentence(isCurrent ? "No service has made a request this month." : "No request is on record for that month.");
  }
  // An earlier month's budgets are not kept.
  const columns = isCurrent ? COLUMNS : COLUMNS.slice(0, -1);
  const services = Object.entries(usage.clients).sort(([, a], [, b]) => b.total.counted - a.total.counted || b.total.bytes - a.total.bytes);
  const rows = services.map(([name, { total, budgets }]) => {
    const share = element("meter", { value: total.counted, max: Math.max(usage.total.counted, 1), "aria-label": `${name}'s share` });
    const percent = element("span", { class: "quiet" }, ` ${((100 * total.upstream_bytes) / Math.max(usage.total.upstream_bytes, 1)).toFixed(1)}%`);
    const limits = Object.entries(budgets).map(([kind, budget]) => element("p", {}, allowance(kind, budget)));
    const cells = [[count(total.counted), share], [count(total.requests)], [size(total.upstream_bytes), percent], [size(total.bytes)], [size(total.saved_bytes)], limits.length ? limits : ["none"]];
    const data = columns.map((title, column) => element("td", { "data-label": title }, element("div", {}, ...cells[column])));
    return element("tr", {}, element("th", { scope: "row" }, name), ...data);
  });
  const head = element("tr", {}, ...["Service", ...columns].map((title) => element("th", { scope: "col" }, title)));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows));
}

/**
 * @param {string} kind
 * @param {import("./quota.js").Allowance} budget
 * @returns {string}
 */
function allowance(kind, { used, limit }) {
  return kind === "bytes" ? `${size(used)} of ${size(limit ?? 0)}` : `${kind} ${count(used)} of ${count(limit ?? 0)}`;
}
