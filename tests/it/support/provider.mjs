// An OpenID provider that gives JWT access tokens to the client `search`. Arguments: a port and an algorithm.

import { generateKeyPairSync } from "node:crypto";
import { createRequire } from "node:module";
import process from "node:process";

const [port, alg] = process.argv.slice(2);
// Unlike `import`, this looks in NODE_PATH.
const { default: Provider } = await import(createRequire(import.meta.url).resolve("oidc-provider"));
// Calling `export` on a new key can deadlock Node 20.
const options = { namedCurve: "P-256", modulusLength: 2048, privateKeyEncoding: { format: "jwk" } };
const { privateKey } = generateKeyPairSync(alg === "ES256" ? "ec" : "rsa", options);

const client = { client_id: "search", client_secret: "secret", grant_types: ["client_credentials"], response_types: [], id_token_signed_response_alg: alg };
const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [client],
  jwks: { keys: [privateKey] },
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_, audience) => ({ scope: "", audience, accessTokenFormat: "jwt", jwt: { sign: { alg } } }),
    },
  },
});
provider.listen(Number(port), "127.0.0.1");
