// The table of services, for this month or an earlier one.

import { count, element, sentence, size, table } from "./dom.js";

/** @typedef {import("./quota.js").Usage} Usage */

/** Redis keeps a month's counts for a year. */
const MONTHS = 12;
const QUOTAS = { on_demand: "On-demand", snapshots: "Snapshots", chunks: "Chunks" };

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
  const all = Object.values(usage.clients);
  const rows = usage.ranking.map((name) => {
    const { total, quota, budgets } = usage.clients[name];
    const counts = Object.keys(QUOTAS).map((kind) => [count(quota[kind] ?? 0), ...allowance(budgets[kind], (_, limit) => `of ${count(limit)}`)]);
    const share = element("span", { class: "quiet" }, ` ${((100 * total.upstream_bytes) / Math.max(usage.total.upstream_bytes, 1)).toFixed(1)}%`);
    const bytes = allowance(budgets.bytes, (used, limit) => `${size(used, limit)} of ${size(limit, limit)}`);
    return [[name], ...counts, [size(total.upstream_bytes), share, ...bytes], ...sent(total)];
  });
  const sums = Object.keys(QUOTAS).map((kind) => [count(all.reduce((sum, client) => sum + (client.quota[kind] ?? 0), 0))]);
  rows.push([["Total"], ...sums, [size(usage.total.upstream_bytes)], ...sent(usage.total)]);
  return table(["Service", ...Object.values(QUOTAS), "From upstream", "All requests", "Sent", "Saved"], rows);
}

/**
 * @param {import("./quota.js").Figures} figures
 * @returns {string[][]}
 */
function sent({ requests, bytes, saved_bytes }) {
  return [[count(requests)], [size(bytes)], [size(saved_bytes)]];
}

/**
 * The line below a figure that has a budget. An earlier month's budgets are not kept.
 * @param {import("./quota.js").Allowance | undefined} budget
 * @param {(used: number, limit: number) => string} show
 * @returns {Element[]}
 */
function allowance(budget, show) {
  if (!budget) return [];
  const limit = budget.limit ?? 0;
  const isSpent = limit > 0 && budget.used >= limit;
  return [element("p", { class: isSpent ? "verdict bad" : "quiet" }, `${show(budget.used, limit)}${isSpent ? ": spent" : ""}`)];
}
