// Asks for the admin token, then reads the status and the usage every few seconds.

import { byId, count, element, plural, sentence, size, until } from "./dom.js";
import { QUOTAS, quotaCard } from "./quota.js";
import { monthOptions, servicesTable } from "./services.js";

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
 * @property {string | null} issuer_error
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
const months = /** @type {HTMLSelectElement} */ (byId("month"));

/** Kept in memory only. Empty while the page is locked. */
let token = "";
let timer = 0;
/** @type {Usage | null} */
let thisMonth = null;

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  [token, field.value] = [field.value.trim(), ""];
  // Anything else cannot go into a header, so it cannot be the token.
  if (/^[!-~]+$/.test(token)) void refresh();
  else lock("That is not the admin token.");
});
byId("lock").addEventListener("click", () => lock(""));
months.addEventListener("change", () => void showServices());
field.focus();

/** @returns {Promise<void>} */
async function refresh() {
  const asked = token;
  const began = performance.now();
  let wait = PERIOD;
  clearTimeout(timer);
  try {
    const response = await get("status");
    if (asked !== token) return;
    if (response.status === 401) {
      const { message } = /** @type {{ message: string }} */ (await response.json());
      return lock(message.startsWith("the token") ? `T${message.slice(1)}.` : "That is not the admin token.");
    }
    const [status, usage] = [await json(response), await json(await get("usage"))];
    // A month of many clients is dear to read.
    wait = Math.max(PERIOD, 20 * (performance.now() - began));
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
  timer = setTimeout(refresh, wait);
}

/**
 * @param {string} route
 * @returns {Promise<Response>}
 */
function get(route) {
  return fetch(route, { headers: { authorization: `Bearer ${token}` }, signal: AbortSignal.timeout(route === "status" ? PERIOD : 6 * PERIOD) });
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
  thisMonth = null;
  clearTimeout(timer);
  for (const id of ["about", "advice", "facts", "quotas", "month", "services"]) byId(id).replaceChildren();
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
  const incomplete = usage.incomplete ? [`The usage below is incomplete: ${usage.incomplete}`] : [];
  const warnings = [...status.warnings, ...incomplete];
  let state = status.state === "ready" && warnings.length ? "degraded" : status.state;
  if (state === "degraded" && status.upstream_error) state = "upstream_failing";
  const [tone, headline] = STATES[state] ?? ["warn", state];
  document.title = `${headline} · wme-proxy`;
  byId("about").textContent = `${status.username} · as of ${status.now.slice(11, 19)} UTC`;
  byId("health").className = `card ${tone}`;
  // Unchanged text is left alone, or a screen reader would say it at every refresh.
  if (byId("state").textContent !== headline) byId("state").textContent = headline;
  const errors = [status.last_error, status.store_error, status.upstream_error, status.cache_error, status.issuer_error].flatMap((error) => (error ? [element("p", { class: "quiet" }, error)] : []));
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
  thisMonth = usage;
  // Rebuilding the menu would close it under the pointer.
  if (months.options[0]?.dataset.month !== usage.month) months.replaceChildren(...monthOptions(usage.month));
  if (!months.value) void showServices();
}

/** @returns {Promise<void>} */
async function showServices() {
  const month = months.value;
  const place = byId("services");
  if (!month) return place.replaceChildren(...(thisMonth ? [servicesTable(thisMonth)] : []));
  place.replaceChildren(sentence("Loading."));
  const shown = await get(`usage?month=${month}`)
    .then(json)
    .then((usage) => servicesTable(/** @type {Usage} */ (usage)))
    .catch(() => sentence(`That month cannot be read. \`wme-proxy admin usage --month ${month}\` says why.`));
  if (month === months.value) place.replaceChildren(shown);
}
