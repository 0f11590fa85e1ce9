// Asks for the admin token, then reads the status, the activity and the usage every few seconds.

import { ago, byId, count, element, plural, sentence, size, until } from "./dom.js";
import { activityTables, headline, replicasTable } from "./fleet.js";
import { QUOTAS, quotaCard } from "./quota.js";
import { monthOptions, servicesTable } from "./services.js";

/**
 * @typedef {import("./quota.js").Usage} Usage
 * @typedef {import("./fleet.js").Activity} Activity
 * @typedef {object} Status
 * @property {string | null} advice
 * @property {string} username
 * @property {string} now
 * @property {string | null} suspended_at
 * @property {string | null} suspended_by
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
 * @property {string[]} warnings
 */

/** An answer of the proxy that is not a success. */
class Refusal extends Error {}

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
    const status = /** @type {Status} */ (await json(response));
    const [activity, usage] = /** @type {[Activity, Usage]} */ (await Promise.all(["activity", "usage"].map((route) => get(route).then(json))));
    // A month of many clients is dear to read.
    wait = Math.max(PERIOD, 20 * (performance.now() - began));
    if (asked !== token) return;
    showHealth(status, activity, usage);
    byId("activity").replaceChildren(...activityTables(activity));
    showUsage(usage);
    const first = byId("report").hidden;
    show(true, "");
    if (first) byId("state").focus();
  } catch (error) {
    if (asked !== token) return;
    // What was last shown must not pass for the present.
    showHeadline("bad", "Unknown");
    byId("replicas").replaceChildren(sentence("Their states are not known."));
    byId("advice").replaceChildren(sentence("The figures below are from the last answer."));
    const problem = error instanceof Refusal ? `The proxy answers ${error.message}.` : "The proxy does not answer. Check that it runs.";
    show(!byId("report").hidden, `${problem} This page keeps trying.`);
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
async function json(response) {
  if (response.ok) return response.json();
  const { message } = /** @type {{ message?: string }} */ (await response.json().catch(() => ({})));
  // What has no message comes from something in front of the proxy.
  throw message ? new Refusal(`${response.status}: ${message}`) : new Error(response.statusText);
}

/**
 * @param {string} problem
 * @returns {void}
 */
function lock(problem) {
  token = "";
  thisMonth = null;
  clearTimeout(timer);
  for (const id of ["about", "advice", "facts", "replicas", "activity", "quotas", "month", "services"]) byId(id).replaceChildren();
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
 * @param {string} tone
 * @param {string} text
 * @returns {void}
 */
function showHeadline(tone, text) {
  document.title = `${text} · wme-proxy`;
  byId("health").className = `card ${tone}`;
  // Unchanged text is left alone, or a screen reader would say it at every refresh.
  if (byId("state").textContent !== text) byId("state").textContent = text;
}

/**
 * @param {Status} status
 * @param {Activity} activity
 * @param {Usage} usage
 * @returns {void}
 */
function showHealth(status, activity, usage) {
  const gap = activity.incomplete ?? usage.incomplete;
  const [tone, text] = headline(activity.replicas, gap !== undefined);
  showHeadline(tone, text);
  byId("about").textContent = `${status.username} · as of ${status.now.slice(11, 19)} UTC`;
  const errors = [status.last_error, status.store_error, status.upstream_error, status.cache_error, status.issuer_error].flatMap((error) => error ?? []);
  const { suspended_at: since, suspended_by: admin } = status;
  const paused = activity.clients.filter((client) => client.paused).map((client) => client.name);
  const advice = [
    since && `Suspended${admin ? ` by ${admin}` : ""} ${ago(since, status.now)}, at ${since.replace("T", " ").replace("Z", " UTC")}.`,
    status.advice,
    ...status.warnings,
    gap && `The figures below are incomplete: ${gap}`,
  ].flatMap((line) => line || []);
  if (!advice.length) advice.push(tone === "good" ? "Requests are served, and the token renews by itself." : "The table of replicas says more.");
  if (paused.length) advice.push(`Paused: ${paused.join(", ")}.`);
  byId("advice").replaceChildren(...advice.map(sentence), ...errors.map((error) => element("p", { class: "quiet" }, error)));
  byId("replicas").replaceChildren(replicasTable(activity.replicas, [...errors, ...status.warnings]));

  const { now, token_expires_at: expiry, next_attempt_at: next, refresh_token_runs_out_at: end } = status;
  const valid = expiry !== null && expiry > now;
  const fact = (/** @type {string[]} */ ...[title, figure, note]) =>
    element("div", { class: "card" }, element("dt", {}, title), element("dd", { class: "figure" }, figure), element("dd", { class: "quiet" }, note));
  byId("facts").replaceChildren(
    fact("In the last 5 minutes", plural(activity.recent.requests, "request"), traffic(activity.recent)),
    fact(status.last_error ? "Next attempt" : "Token renews", next ? until(next, now) : "not planned", valid ? `It expires ${until(expiry, now)}.` : "There is no valid token."),
    fact("Refreshes left", `${status.refreshes_left} of 90`, end ? `They end ${until(end, now)}${status.can_log_in ? "; then it logs in" : ""}.` : "There is no refresh token."),
    fact("The caches saved", size(usage.total.saved_bytes), `and ${count(usage.total.saved_requests)} of ${count(usage.total.requests)} requests this month.`),
  );
}

/**
 * @param {import("./fleet.js").Recent} recent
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
    .catch((error) => sentence(error instanceof Refusal ? `The proxy answers ${error.message}.` : "The proxy does not answer."));
  if (month === months.value) place.replaceChildren(shown);
}
