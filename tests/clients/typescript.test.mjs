// The npm package wikimedia-enterprise against `wme-proxy demo`. Run it with .ci/clients.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { execFileSync } from "node:child_process";
import { after, before, describe, test } from "node:test";

import { compileExamples, require, startDemo } from "./programs.mjs";

const {
  WikimediaEnterprise,
  AuthenticationError,
  NotFoundError,
  PermissionDeniedError,
  RateLimitError,
  UnprocessableEntityError,
} = require("wikimedia-enterprise");

const SNAPSHOT = "enwiki_namespace_0";
const GERMAN = [{ field: "in_language.identifier", value: "de" }];

/** A client whose `statuses` lists every reply that it got, those that it retried too. */
function connect(demo, apiKey) {
  const statuses = [];
  const client = new WikimediaEnterprise({
    baseURL: demo.url,
    apiKey,
    async fetch(url, init) {
      assert.equal(new URL(url).origin, demo.url);
      const response = await fetch(url, init);
      statuses.push(response.status);
      return response;
    },
  });
  return Object.assign(client, { statuses });
}

async function bytes(download) {
  return Buffer.from(await (await download).arrayBuffer());
}

async function unpack(download) {
  const input = await bytes(download);
  const text = execFileSync("tar", ["xzOf", "-"], { input, encoding: "utf8", maxBuffer: 64 << 20 });
  return text.trimEnd().split("\n").map((line) => JSON.parse(line));
}

/** Asserts that the proxy itself refused the request, and that the client shows its reason. */
async function refused(request, kind, reason) {
  const error = await request.then(() => assert.fail("the request succeeded"), (error) => error);
  assert.ok(error instanceof kind, error);
  assert.match(error.message, reason);
  assert.match(error.headers.get("proxy-status"), /^wme-proxy;/);
}

const identifiers = (records) => records.map((record) => record.identifier);

describe("the demo as it comes", () => {
  let demo;
  before(async () => (demo = await startDemo()));
  after(() => demo?.stop());
  const as = (service) => connect(demo, `demo-key-${service}`);

  test("the manual's examples compile and run", async (t) => {
    const examples = compileExamples(demo.url).map((start) => start());
    t.after(() => Promise.all(examples.map((example) => example.stop())));
    assert.equal(examples.length, 2, "each example needs its assertions here");
    const [lookup, stream] = examples;
    assert.match(await lookup.line(), /^Earth is an invented article/);
    // A busy article may change several times in a row.
    const names = new Set();
    for (let events = 0; events < 20 && names.size < 3; events++) names.add(await stream.line());
    names.forEach((name) => assert.match(name, /^Simulated[ _]article[ _]\d+$/));
    assert.equal(names.size, 3);
  });

  test("a login and a refresh return the key, and revoking it changes nothing", async () => {
    const [key, username] = ["demo-key-search", "anyone"];
    const auth = connect(demo, "");
    const { access_token, refresh_token } = await auth.login.authenticate({ username, password: key });
    assert.deepEqual([access_token, refresh_token], [key, key]);
    assert.equal((await auth.tokenRefresh.refresh({ username, refresh_token })).access_token, key);
    await auth.tokenRevoke.revoke({ refresh_token });
    const [article] = await connect(demo, access_token).articles.retrieve("Earth");
    assert.equal(article.name, "Earth");
  });

  test("the password flows are left to admins", async () => {
    const client = as("search");
    for (const call of [
      () => client.forgotPassword.sendConfirmationCode({ username: "a" }),
      () => client.forgotPasswordConfirm.confirm({ username: "a", password: "b", confirmation_code: "c" }),
      () => client.changePassword.update({ access_token: "a", previous_password: "b", proposed_password: "c" }),
      () => client.newPasswordRequired.respond({ username: "a", session: "b", new_password: "c" }),
    ]) {
      await refused(call(), NotFoundError, /wme-proxy admin/);
    }
  });

  // The client's `list` and `retrieve` send GET, and its `create` and `update` send POST.
  for (const [name, resourceOf, identifier] of [
    ["codes", (client) => client.codes, "wiktionary"],
    ["languages", (client) => client.languages, "de"],
    ["projects", (client) => client.projects, "dewiki"],
    ["namespaces", (client) => client.namespaces, 14],
    ["snapshots", (client) => client.snapshots, SNAPSHOT],
    ["structured snapshots", (client) => client.snapshots.structuredContents, SNAPSHOT],
  ]) {
    test(`${name} are listed and looked up`, async () => {
      const resource = resourceOf(as("analytics"));
      const listed = (await resource.list()).find((record) => record.identifier === identifier);
      assert.ok(listed.name);
      assert.deepEqual(await resource.retrieve(identifier), listed);
      assert.deepEqual(await resource.update(identifier, { fields: ["identifier"] }), { identifier });
      const filters = [{ field: "identifier", value: identifier }];
      assert.deepEqual(await resource.create({ filters }), [listed]);
    });
  }

  test("articles and structured contents are looked up by any title", async () => {
    const client = as("search");
    for (const resource of [client.articles, client.structuredContents]) {
      for (const name of ["AC/DC", "C++", "100%", "Who?", '"Heroes"', "東京"]) {
        assert.deepEqual(await resource.retrieve(name, { fields: ["name"], limit: 1 }), [{ name }]);
      }
      const found = await resource.create("Erde", { fields: ["name", "is_part_of.identifier"], filters: GERMAN });
      assert.deepEqual(found, [{ name: "Erde", is_part_of: { identifier: "dewiki" } }]);
    }
  });

  test("a GET garbles filters, as the manual warns", async () => {
    await assert.rejects(as("search").articles.retrieve("Erde", { filters: GERMAN }), UnprocessableEntityError);
  });

  test("Wikidata is looked up", async () => {
    const { items, properties, labels } = as("search").wikidata;
    for (const [resource, id] of [[items, "Q42"], [properties, "P31"], [labels, "Q42"]]) {
      const found = await resource.retrieve(id);
      assert.match(JSON.stringify(found), resource === labels ? /^{"en":/ : new RegExp(`"${id}"`));
      assert.deepEqual(await resource.create(id), found);
    }
  });

  test("upstream's 404 has no Proxy-Status", async () => {
    const isUpstreams = (error) => error instanceof NotFoundError && !error.headers.has("proxy-status");
    await assert.rejects(as("search").articles.retrieve("Missing_page"), isUpstreams);
  });

  test("a snapshot holds the articles of its chunks", async () => {
    const { snapshots } = as("analytics");
    const whole = await unpack(snapshots.download(SNAPSHOT));
    assert.ok(whole.length > 100 && whole.every((article) => article.article_body.html));

    const chunks = await snapshots.chunks.list(SNAPSHOT);
    assert.equal(chunks.length, 3);
    assert.deepEqual(await snapshots.chunks.create(SNAPSHOT), chunks);
    const of = { snapshot_identifier: SNAPSHOT };
    const joined = [];
    for (const chunk of chunks) {
      assert.deepEqual(await snapshots.chunks.retrieve(chunk.identifier, of), chunk);
      assert.deepEqual(await snapshots.chunks.update(chunk.identifier, of), chunk);
      joined.push(...(await unpack(snapshots.chunks.download(chunk.identifier, of))));
    }
    assert.deepEqual(joined, whole);
  });

  test("a second service gets a range of a download from the cache", async () => {
    const whole = await bytes(as("analytics").snapshots.download("dewiki_namespace_0"));
    const part = await as("training").snapshots.download("dewiki_namespace_0", { Range: "bytes=100-199" });
    assert.equal(part.status, 206);
    assert.equal(part.headers.get("cache-status"), "wme-proxy; hit");
    assert.deepEqual(await bytes(part), whole.subarray(100, 200));
  });

  test("a structured snapshot holds parsed articles", async () => {
    const articles = await unpack(as("analytics").snapshots.structuredContents.download(SNAPSHOT));
    assert.ok(articles.every((article) => article.sections.length > 0));
  });

  test("batches are listed, looked up and downloaded", async () => {
    const { batches } = as("analytics");
    const [date, hour] = new Date(Date.now() - 3_600_000).toISOString().split(/[T:]/);
    const identifier = "dewiki_namespace_0";
    assert.ok(identifiers(await batches.retrieve(hour, { date })).includes(identifier));
    const german = await batches.create(hour, { date, filters: GERMAN });
    assert.deepEqual(identifiers(german), [identifier]);
    assert.deepEqual(await batches.retrieveByIdentifier(identifier, { date, hour }), german[0]);
    assert.deepEqual(await batches.updateByIdentifier(identifier, { date, hour }), german[0]);
    const articles = await unpack(batches.downloadByIdentifier(identifier, { date, hour }));
    assert.ok(articles.every((article) => article.is_part_of.identifier === "dewiki"));
  });

  test("a 403 is thrown at once", async () => {
    const client = as("search");
    await refused(client.snapshots.download(SNAPSHOT), PermissionDeniedError, /may not use the snapshots API/);
    assert.deepEqual(client.statuses, [403]);
  });
});

describe("the demo with clients of its own", () => {
  const [SLOW, POOR] = ["the-key-of-the-slow-one", "the-key-of-the-poor-one"];
  let demo;
  before(async () => {
    demo = await startDemo(`
      clients.slow = { key = "${SLOW}", rate = 1, max_wait = "0s" }
      clients.poor = { key = "${POOR}", budget.on_demand = 1 }
    `);
  });
  after(() => demo?.stop());

  test("a 401 is thrown at once, also for a made-up service's key", async () => {
    const client = connect(demo, "demo-key-search");
    await refused(client.codes.list(), AuthenticationError, /key is missing or unknown/);
    await refused(client.login.authenticate({ username: "a", password: "wrong" }), AuthenticationError, /key/);
    assert.deepEqual(client.statuses, [401, 401]);
  });

  test("a 429 for the rate is retried until it succeeds", async () => {
    const client = connect(demo, SLOW);
    for (let sent = 0; !client.statuses.includes(429); sent++) {
      assert.ok(sent < 20, "the rate was never exceeded");
      assert.equal((await client.codes.retrieve("wiki")).name, "Wikipedia");
    }
    assert.deepEqual(client.statuses.slice(-2), [429, 200]);
  });

  test("a 429 for a spent budget is thrown at once", { timeout: 10_000 }, async () => {
    const client = connect(demo, POOR);
    await client.articles.retrieve("Earth");
    await refused(client.articles.retrieve("Mars"), RateLimitError, /monthly budget is spent/);
    assert.deepEqual(client.statuses, [200, 429]);
  });
});
