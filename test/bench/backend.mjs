import { once } from 'node:events';
import { createServer } from 'node:net';

const RESPONSE =
  'HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 11\r\n\r\n{"ok":true}';

/** The cheapest HTTP server there can be. `when` is given each answer, to send now or later. */
export async function startBackend(when = (answer) => answer()) {
  const server = createServer((socket) =>
    socket.on('data', () => when(() => socket.write(RESPONSE))).on('error', () => {}),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close() };
}
