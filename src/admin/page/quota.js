// One quota's card: the verdict, and a plot of the month's use against the limit.

import { ago, count, element } from "./dom.js";

/**
 * @typedef {{ used: number, limit: number | null }} Allowance
 * @typedef {{ requests: number, counted: number, bytes: number, saved_requests: number, saved_bytes: number, upstream_bytes: number }} Figures
 * @typedef {object} Usage
 * @property {string} month
 * @property {string} now
 * @property {string} resets_at
 * @property {string} [incomplete]
 * @property {Record<string, Allowance | undefined>} quota
 * @property {string[]} quota_spent
 * @property {string | null} quota_read_at
 * @property {string | null} quota_error
 * @property {string[]} ranking
 * @property {Figures} total
 * @property {Record<string, { total: Figures, quota: Record<string, number | undefined>, budgets: Record<string, Allowance | undefined> }>} clients
 * @property {Record<string, { quota: Record<string, number | undefined> }>} days
 */

/** @type {Record<string, string>} */
export const QUOTAS = { on_demand: "On-demand requests", snapshots: "Snapshot downloads", chunks: "Chunk downloads" };
const DAY = 86_400_000;
/** Besides the whole month, the pace is taken over today and this many days before it. */
const RECENT_DAYS = [0, 1, 3, 7];
/** "Will last" needs use through the proxy that began at least this many days ago. */
const ENOUGH_DAYS = 3;

/**
 * @param {Usage} usage
 * @param {string} name
 * @returns {Element}
 */
export function quotaCard(usage, name) {
  const start = Date.parse(`${usage.month}-01T00:00:00Z`);
  const [today, days] = [(Date.parse(usage.now) - start) / DAY, (Date.parse(usage.resets_at) - start) / DAY];
  const daily = Array.from({ length: Math.floor(today) + 1 }, (_, day) => {
    return usage.days[new Date(start + day * DAY).toISOString().slice(0, 10)]?.quota[name] ?? 0;
  });
  const ours = total(daily);
  const known = usage.quota[name];
  const { used, limit } = known ?? { used: ours, limit: null };
  const pace = fastestPace(daily, used, today);
  const projected = used + pace * (days - today);

  // Use that did not pass through the proxy has no date, so it is spread evenly.
  let sum = 0;
  const points = daily.map((amount, day) => {
    const at = Math.min(day + 1, today);
    sum += amount;
    return { day: at, used: ours > used ? (sum * used) / ours : sum + ((used - ours) * at) / Math.max(today, 1e-9) };
  });

  let [tone, verdict] = ["good", `Will last: about ${count(projected)} by the month's end`];
  if (!known) [tone, verdict] = ["", "The limit is not known; this is the proxy's own count"];
  else if (limit === null) [tone, verdict] = ["good", "No limit"];
  else if (usage.quota_spent.includes(name)) [tone, verdict] = ["bad", "Spent until the month's end"];
  else if (used >= limit) [tone, verdict] = ["warn", "At its limit by the proxy's count"];
  else if (used === 0) verdict = "Unused so far";
  else if (projected > limit) [tone, verdict] = ["warn", `At this pace it runs out on day ${Math.ceil(today + (limit - used) / pace)}`];
  else if (!isKnownWell(daily, used, today)) [tone, verdict] = ["", "Too little to go on for a forecast"];

  const staleSince = known && usage.quota_error ? usage.quota_read_at : null;
  if (staleSince && tone === "good") tone = "";
  const amount = limit === null ? count(used) : `${count(used)} of ${count(limit)}`;
  return element(
    "article",
    { class: `card ${tone}` },
    element("h3", {}, QUOTAS[name]),
    element("p", { class: "figure" }, amount),
    element("p", { class: "verdict" }, verdict),
    ...(staleSince ? [element("p", { class: "quiet" }, `Upstream last told its count ${ago(staleSince, usage.now)}.`)] : []),
    plot({ points, today, days, used, limit, projected, label: `${QUOTAS[name]} this month: ${amount}. ${verdict}.` }),
  );
}

/**
 * Requests a day: the month's average or a recent one, whichever is highest.
 * @param {number[]} daily
 * @param {number} used
 * @param {number} today Days since the month began.
 * @returns {number}
 */
function fastestPace(daily, used, today) {
  // A few hours count as a day, or a nightly job would look like a flood each morning.
  const over = (/** @type {number} */ amount, /** @type {number} */ days) => amount / Math.max(days, 1);
  const recent = RECENT_DAYS.map((back) => {
    const first = Math.max(daily.length - 1 - back, 0);
    return over(total(daily.slice(first)), today - first);
  });
  return Math.max(over(used, today), ...recent);
}

/**
 * Use that did not pass through the proxy has no date, and may all have been today's.
 * @param {number[]} daily
 * @param {number} used
 * @param {number} today
 * @returns {boolean}
 */
function isKnownWell(daily, used, today) {
  const first = daily.findIndex((amount) => amount > 0);
  return first >= 0 && today - first >= ENOUGH_DAYS && total(daily) >= used / 2;
}

/**
 * @param {number[]} amounts
 * @returns {number}
 */
function total(amounts) {
  return amounts.reduce((sum, amount) => sum + amount, 0);
}

/**
 * @param {{ points: { day: number, used: number }[], today: number, days: number, used: number,
 *   limit: number | null, projected: number, label: string }} month
 * @returns {Element}
 */
function plot({ points, today, days, used, limit, projected, label }) {
  const top = Math.max(limit ?? 0, projected, 1);
  const x = (/** @type {number} */ day) => 6 + (day / days) * 308;
  const y = (/** @type {number} */ amount) => 118 - (amount / top) * 100;
  /** @type {(name: string, from: [number, number], to: [number, number]) => Element} */
  const line = (name, from, to) => element("line", { class: name, x1: x(from[0]), y1: y(from[1]), x2: x(to[0]), y2: y(to[1]) });
  const svg = element(
    "svg",
    { viewBox: "0 0 320 138", role: "img", "aria-label": label },
    line("axis", [0, 0], [days, 0]),
    ...[1, 8, 15, 22].map((day) => element("text", { x: x(day - 1), y: 134 }, day === 1 ? "day 1" : String(day))),
    element("text", { x: x(days), y: 134, "text-anchor": "end" }, String(days)),
    element("polyline", { class: "use", points: [{ day: 0, used: 0 }, ...points].map((at) => `${x(at.day)},${y(at.used)}`).join(" ") }),
    line("pace", [today, used], [days, projected]),
    element("circle", { cx: x(today), cy: y(used), r: 4 }),
  );
  if (limit !== null) svg.append(line("limit", [0, limit], [days, limit]), element("text", { x: x(0), y: y(limit) - 5 }, `limit ${count(limit)}`));
  return svg;
}
