// A real OpenID Connect provider for the tests, on loopback: node server.js PORT
// PUT /control sets its keys, accounts and redirect URIs, or an outage. GET /control counts requests by path.
import { createServer } from "node:http";
import { json, text } from "node:stream/consumers";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const state = { outage: null };
const requests = {};
let provider;

// The package's own pages load fonts from the internet.
const page = (body) => `<!doctype html><title>Provider</title><link rel="icon" href="data:,">${body}`;
const button = (form, label) => `<button form="${form}">${label}</button>`;

function configure() {
  const { keys, accounts, audience, redirect_uris } = state;
  const browser = { redirect_uris, grant_types: ["authorization_code"] };
  const device = { grant_types: ["urn:ietf:params:oauth:grant-type:device_code", "refresh_token"] };
  return new Provider(`http://127.0.0.1:${port}`, {
    jwks: { keys },
    cookies: { keys: ["for tests"] },
    clients: [
      { client_id: "console", client_secret: "a secret: 100%+", ...browser },
      { client_id: "public-console", token_endpoint_auth_method: "none", ...browser },
      { client_id: "terminal", token_endpoint_auth_method: "none", response_types: [], ...device },
    ],
    pkce: { required: () => true },
    claims: { email: ["email", "email_verified"], profile: ["groups"] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...accounts[sub] }) }),
    extraTokenClaims: (_, token) => accounts[token.accountId],
    renderError: (ctx, out) => (ctx.body = page(out.error)),
    features: {
      devInteractions: { enabled: false },
      revocation: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_, resource) => ({
          scope: "",
          audience: resource === audience ? audience : "another service",
          accessTokenFormat: "jwt",
        }),
      },
      deviceFlow: {
        enabled: true,
        userCodeInputSource: (ctx, form) => (ctx.body = page(form + button("op.deviceInputForm", "Next"))),
        userCodeConfirmSource: (ctx, form) => (ctx.body = page(form + button("op.deviceConfirmForm", "Confirm"))),
        successSource: (ctx) => (ctx.body = page("Approved")),
      },
    },
  });
}

// Whoever types an account's name is that account, and consents to all. No name declines.
async function interact(request, response) {
  const { params } = await provider.interactionDetails(request, response);
  if (request.method === "GET") {
    response.setHeader("Content-Type", "text/html");
    return response.end(page('<form method="post"><label>Account <input name="account"></label><button>Go</button>'));
  }
  const accountId = new URLSearchParams(await text(request)).get("account");
  if (!accountId) return provider.interactionFinished(request, response, { error: "access_denied" });
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  const consent = { grantId: await grant.save() };
  return provider.interactionFinished(request, response, { login: { accountId }, consent });
}

async function control(request, response) {
  if (request.method === "PUT") {
    const changes = await json(request);
    Object.assign(state, changes);
    if (!("outage" in changes)) provider = configure();
  }
  response.end(JSON.stringify(requests));
}

createServer((request, response) => {
  const [path] = request.url.split("?");
  if (path === "/control") return control(request, response);
  requests[path] = (requests[path] ?? 0) + 1;
  if (state.outage === "hang") return undefined;
  if (state.outage === "drop") return request.socket.destroy();
  return path.startsWith("/interaction/") ? interact(request, response) : provider.callback()(request, response);
}).listen(port, "127.0.0.1");
