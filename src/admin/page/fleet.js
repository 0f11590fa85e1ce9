// The replicas, and who is using the account right now.

import { ago, count, element, plural, sentence, size, span, table } from "./dom.js";

/**
 * @typedef {{ requests: number, errors: number, mean_latency_ms: number | null, max_latency_ms: number | null, open_streams: number }} Recent
 * @typedef {{ name: string, version: string, state: string | null, errors: string[], upstream_failing: boolean, warnings: string[], recent: Recent }} Replica
 * @typedef {{ at: string, by: string, reason: string | null }} Pause
 * @typedef {object} Activity
 * @property {string} now
 * @property {string} [incomplete]
 * @property {Replica[]} replicas
 * @property {Recent} recent
 * @property {number} running
 * @property {{ client: string, api: string, path: string, age_seconds: number, bytes: number, replica: string }[]} requests
 * @property {{ name: string, running: number, requests: number, upstream_bytes: number, paused: Pause | null }[]} clients
 */

/** The best first. @type {Record<string, [string, string]>} */
const HEALTH = {
  ready: ["good", "Healthy"],
  starting: ["warn", "Starting"],
  degraded: ["warn", "Serving, but it needs attention"],
  silent: ["warn", "Not reporting"],
  upstream_failing: ["bad", "Upstream is failing"],
  unavailable: ["bad", "Down: there is no usable token"],
  password_change_required: ["bad", "The account needs a new password"],
  suspended: ["bad", "Suspended"],
};
const MAX_REQUESTS = 20;

/**
 * @param {Replica} replica
 * @returns {string} A key of `HEALTH`.
 */
function healthOf({ state, upstream_failing, warnings, recent }) {
  if (state === "degraded" && upstream_failing) return "upstream_failing";
  const onlyFails = recent.requests >= 3 && recent.errors === recent.requests;
  if (state === "ready" && (warnings.length || onlyFails)) return "degraded";
  if (state === null) return "silent";
  return state in HEALTH ? state : "degraded";
}

/**
 * The tone and the headline of the replica that is worst off.
 * @param {Replica[]} replicas
 * @param {boolean} isIncomplete
 * @returns {[string, string]}
 */
export function headline(replicas, isIncomplete) {
  const all = replicas.map(healthOf);
  const worst = Object.keys(HEALTH).findLast((health) => all.includes(health)) ?? "ready";
  const [tone, text] = HEALTH[worst === "ready" && isIncomplete ? "degraded" : worst];
  const affected = all.filter((health) => health === worst).length;
  const isAllThatReport = worst !== "silent" && all.every((health) => health === worst || health === "silent");
  return [tone, isAllThatReport ? text : `${text}: ${affected} of ${all.length} replicas`];
}

/**
 * @param {Replica[]} replicas
 * @param {string[]} shown The errors and warnings that the page has already.
 * @returns {Element}
 */
export function replicasTable(replicas, shown) {
  const rows = replicas.map((replica) => {
    const [tone, text] = HEALTH[healthOf({ ...replica, warnings: replica.warnings.filter((warning) => !shown.includes(warning)) })];
    const notes = replica.state ? [...replica.errors, ...replica.warnings] : ["It has died, or cannot reach the store."];
    const figures = [replica.recent.requests, replica.recent.errors, replica.recent.open_streams].map((figure) => [replica.state ? count(figure) : "?"]);
    const state = [element("span", { class: `verdict ${tone}` }, text), ...notes.filter((note) => !shown.includes(note)).map(sentence)];
    return [[replica.name], state, [replica.version], ...figures];
  });
  return table(["Replica", "<State", "Version", "Requests in 5 min", "Failed", "Open streams"], rows);
}

/**
 * @param {Activity} activity
 * @returns {Element[]}
 */
export function activityTables({ clients, requests, running, replicas, now }) {
  if (!clients.length) return [sentence("Nothing is running, and no service has made a request in the last 5 minutes.")];
  const services = clients.map((client) => {
    const pause = client.paused ? [element("p", { class: "verdict warn" }, pauseText(client.paused, now))] : [];
    return [[client.name, ...pause], [count(client.running)], [count(client.requests)], [size(client.upstream_bytes)]];
  });
  const columns = replicas.length > 1 ? 6 : 5;
  const largest = requests.slice(0, MAX_REQUESTS).map((it) => [[it.client], [it.path], [it.api], [size(it.bytes)], [span(it.age_seconds)], [it.replica]].slice(0, columns));
  const cut = running > largest.length ? `; the ${largest.length} largest` : "";
  return [
    table(["Service", "Running", "Requests in 5 min", "From upstream in 5 min"], services),
    ...(running ? [element("h3", {}, `${plural(running, "request")} running${cut}`), table(["Service", "<Path", "API", "Sent", "Age", "<Replica"].slice(0, columns), largest)] : []),
  ];
}

/**
 * @param {Pause} pause
 * @param {string} now
 * @returns {string}
 */
function pauseText({ at, by, reason }, now) {
  return `Paused by ${by} ${ago(at, now)}${reason ? `: ${reason}` : ""}`;
}
