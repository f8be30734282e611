// A JsSIP phone for the interop tests: node phone.js URL DIR.
// It registers over WSS with the token in DIR/token, and trusts the CA in DIR/ca.pem.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import JsSIP from 'jssip';
import WebSocket from 'ws';

const [url, dir] = process.argv.slice(2);
const file = (name) => readFileSync(join(dir, name), 'utf8');

// JsSIP uses the browser's global.
globalThis.WebSocket = class extends WebSocket {
  constructor(address, protocols) {
    super(address, protocols, { ca: file('ca.pem'), servername: 'a.test' });
  }
};

const phone = new JsSIP.UA({
  sockets: [new JsSIP.WebSocketInterface(url)],
  uri: 'sip:alice@example.com',
  authorization_jwt: `Bearer ${file('token')}`,
});
phone.on('registered', () => console.log('registered'));
phone.on('registrationFailed', (event) => console.log(`refused: ${event.response?.status_code ?? event.cause}`));
phone.on('newMessage', (event) => console.log(`message: ${event.request.body}`));
phone.start();
