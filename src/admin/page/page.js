// Asks for the admin token, then reads the status and the usage every few seconds.

import { byId, count, element, plural, sentence, size, until } from "./dom.js";
import { QUOTAS, quotaCard } from "./quota.js";

/**
 * @typedef {import("./quota.js").Usage} Usage
 * @typedef {object} Status
 * @property {string} state
 * @property {string | null} advice
 * @property {string} username
 * @property {string} now
 * @property {string | null} token_expires_at
 * @property {string | null} next_attempt_at
 * @property {string | null} refresh_token_runs_out_at
 * @property {number} refreshes_left
 * @property {boolean} can_log_in
 * @property {string | null} last_error
 * @property {string | null} store_error
 * @property {string | null} upstream_error
 * @property {string | null} cache_error
 * @property {Recent} recent
 * @property {string[]} warnings
 */

/**
 * @typedef {object} Recent
 * @property {number} requests
 * @property {number} errors
 * @property {number | null} mean_latency_ms
 * @property {number | null} max_latency_ms
 * @property {number} open_streams
 */

/** @type {Record<string, [string, string] | undefined>} */
const STATES = {
  ready: ["good", "Healthy"],
  starting: ["warn", "Starting"],
  degraded: ["warn", "Serving, but it needs attention"],
  upstream_failing: ["bad", "Upstream is failing"],
  unavailable: ["bad", "Down: there is no usable token"],
  password_change_required: ["bad", "The account needs a new password"],
  suspended: ["bad", "Suspended"],
};
const PERIOD = 10_000;
const field = /** @type {HTMLInputElement} */ (byId("token"));

/** Kept in memory only. Empty while the page is locked. */
let token = "";
let timer = 0;

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  [token, field.value] = [field.value.trim(), ""];
  // Anything else cannot go into a header, so it cannot be the token.
  if (/^[!-~]+$/.test(token)) void refresh();
  else lock("That is not the admin token.");
});
byId("lock").addEventListener("click", () => lock(""));
field.focus();

/** @returns {Promise<void>} */
async function refresh() {
  const asked = token;
  clearTimeout(timer);
  try {
    const response = await get("status");
    if (asked !== token) return;
    if (response.status === 401) return lock("That is not the admin token.");
    const [status, usage] = [await json(response), await json(await get("usage"))];
    if (asked !== token) return;
    showHealth(/** @type {Status} */ (status), /** @type {Usage} */ (usage));
    showUsage(/** @type {Usage} */ (usage));
    const first = byId("report").hidden;
    show(true, "");
    if (first) byId("state").focus();
  } catch {
    if (asked !== token) return;
    // What was last shown must not pass for the present.
    byId("health").className = "card bad";
    byId("state").textContent = "Unknown";
    byId("advice").replaceChildren(sentence("The figures below are from the last answer."));
    show(!byId("report").hidden, "The proxy does not answer. Check that it runs; this page keeps trying.");
  }
  timer = setTimeout(refresh, PERIOD);
}

/**
 * @param {string} route
 * @returns {Promise<Response>}
 */
function get(route) {
  return fetch(route, { headers: { authorization: `Bearer ${token}` }, signal: AbortSignal.timeout(PERIOD) });
}

/**
 * @param {Response} response
 * @returns {Promise<unknown>}
 */
function json(response) {
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/**
 * @param {string} problem
 * @returns {void}
 */
function lock(problem) {
  token = "";
  clearTimeout(timer);
  for (const id of ["about", "advice", "facts", "quotas", "services"]) byId(id).replaceChildren();
  document.title = "wme-proxy";
  show(false, problem);
  field.focus();
}

/**
 * @param {boolean} report
 * @param {string} problem
 * @returns {void}
 */
function show(report, problem) {
  byId("report").hidden = byId("lock").hidden = !report;
  byId("unlock").hidden = report;
  byId("problem").hidden = !problem;
  byId("problem").textContent = problem;
}

/**
 * @param {Status} status
 * @param {Usage} usage
 * @returns {void}
 */
function showHealth(status, usage) {
  const spent = usage.quota_spent.map((name) => `${QUOTAS[name]} get 429 until the quota resets or the plan changes.`);
  const warnings = [...status.warnings, ...spent];
  let state = status.state === "ready" && warnings.length ? "degraded" : status.state;
  if (state === "degraded" && status.upstream_error) state = "upstream_failing";
  const [tone, headline] = STATES[state] ?? ["warn", state];
  document.title = `${headline} · wme-proxy`;
  byId("about").textContent = `${status.username} · as of ${status.now.slice(11, 19)} UTC`;
  byId("health").className = `card ${tone}`;
  // Unchanged text is left alone, or a screen reader would say it at every refresh.
  if (byId("state").textContent !== headline) byId("state").textContent = headline;
  const errors = [status.last_error, status.store_error, status.upstream_error, status.cache_error].flatMap((error) => (error ? [element("p", { class: "quiet" }, error)] : []));
  const advice = [...(status.advice ? [status.advice] : []), ...warnings];
  byId("advice").replaceChildren(...(advice.length ? advice : ["Requests are served, and the token renews by itself."]).map(sentence), ...errors);

  const { now, token_expires_at: expiry, next_attempt_at: next, refresh_token_runs_out_at: end } = status;
  const valid = expiry !== null && expiry > now;
  const fact = (/** @type {string[]} */ ...[title, figure, note]) =>
    element("div", { class: "card" }, element("dt", {}, title), element("dd", { class: "figure" }, figure), element("dd", { class: "quiet" }, note));
  byId("facts").replaceChildren(
    fact("In the last 5 minutes", plural(status.recent.requests, "request"), traffic(status.recent)),
    fact(status.last_error ? "Next attempt" : "Token renews", next ? until(next, now) : "not planned", valid ? `It expires ${until(expiry, now)}.` : "There is no valid token."),
    fact("Refreshes left", `${status.refreshes_left} of 90`, end ? `They end ${until(end, now)}${status.can_log_in ? "; then it logs in" : ""}.` : "There is no refresh token."),
    fact("The caches saved", size(usage.total.saved_bytes), `and ${count(usage.total.saved_requests)} of ${count(usage.total.requests)} requests this month.`),
  );
}

/**
 * @param {Recent} recent
 * @returns {string}
 */
function traffic({ errors, mean_latency_ms: mean, max_latency_ms: max, open_streams: streams }) {
  const millis = (/** @type {number} */ time) => `${time < 10 ? time.toFixed(1) : count(time)}\u00a0ms`;
  const latency = mean === null || max === null ? "" : ` ${millis(mean)} on average, ${millis(max)} at most.`;
  return `${count(errors)} failed; ${plural(streams, "open stream")}.${latency}`;
}

/**
 * @param {Usage} usage
 * @returns {void}
 */
function showUsage(usage) {
  byId("quotas").replaceChildren(...Object.keys(QUOTAS).map((name) => quotaCard(usage, name)));
  const services = Object.entries(usage.clients).sort(([, a], [, b]) => b.total.counted - a.total.counted || b.total.bytes - a.total.bytes);
  if (usage.total.requests === 0) return byId("services").replaceChildren(sentence("No service has made a request this month."));

  const columns = ["Counted requests", "All requests", "Sent", "Saved", "Budget"];
  const rows = services.map(([name, { total, budgets }]) => {
    const share = element("meter", { value: total.counted, max: Math.max(usage.total.counted, 1), "aria-label": `${name}'s share` });
    const limits = Object.entries(budgets).map(([quota, budget]) => element("p", {}, `${quota} ${count(budget.used)} of ${count(budget.limit ?? 0)}`));
    const cells = [[count(total.counted), share], [count(total.requests)], [size(total.bytes)], [size(total.saved_bytes)], limits.length ? limits : ["none"]];
    const data = cells.map((content, column) => element("td", { "data-label": columns[column] }, element("div", {}, ...content)));
    return element("tr", {}, element("th", { scope: "row" }, name), ...data);
  });
  const head = element("tr", {}, ...["Service", ...columns].map((title) => element("th", { scope: "col" }, title)));
  byId("services").replaceChildren(element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows)));
}
