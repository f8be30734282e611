// An oidc-provider for the interop tests: node provider.js PORT DIR.
// DIR holds cert.pem and key.pem for https, the public keys ec.pem and rsa.pem,
// and jwks.json with the private signing keys, of which the first signs.
import { createPublicKey, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import Provider from 'oidc-provider';

const [port, dir] = process.argv.slice(2);
const file = (name) => readFileSync(join(dir, name));

const encrypted = (alg, enc, key) => ({
  accessTokenFormat: 'jwt',
  jwt: { sign: { alg: 'RS256' }, encrypt: { alg, enc, key: createPublicKey(file(key)) } },
});
const resources = {
  'urn:test:ecdh': encrypted('ECDH-ES', 'A128GCM', 'ec.pem'),
  'urn:test:rsa': encrypted('RSA-OAEP-256', 'A256CBC-HS512', 'rsa.pem'),
  'urn:test:signed': { accessTokenFormat: 'jwt' },
  'urn:test:opaque': { accessTokenFormat: 'opaque' },
  'urn:test:elsewhere': { accessTokenFormat: 'opaque', audience: 'sip:example.net' },
};

const client = (id, grants) => ({
  client_id: id, client_secret: `${id}: s+cret`, grant_types: grants, redirect_uris: [], response_types: [],
});

const provider = new Provider(`https://127.0.0.1:${port}`, {
  clients: [client('phone', ['client_credentials']), client('registrar', [])],
  cookies: { keys: [randomUUID()] },
  jwks: JSON.parse(file('jwks.json')),
  ttl: { ClientCredentials: 600 },
  extraTokenClaims: () => ({ sip_uri: 'sip:alice@example.com' }),
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    introspection: { enabled: true, allowedPolicy: (ctx, caller) => caller.clientId === 'registrar' },
    revocation: { enabled: true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (ctx, resource) => ({ audience: 'sip:example.com', scope: 'register call', ...resources[resource] }),
    },
  },
});

createServer({ cert: file('cert.pem'), key: file('key.pem') }, provider.callback()).listen(port, '127.0.0.1');
