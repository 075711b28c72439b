// Stands for Redis or a database: it grants one lease for a term, and Stillpoint does not watch it.
import { once } from 'node:events';
import { createServer } from 'node:http';

const TERM_MS = 2000;
const SLOW_REPLY_MS = 1000;

export async function startStore() {
  let expiresAt = 0;
  const server = createServer((request, response) => {
    if (request.method !== 'POST') return response.end();
    if (performance.now() < expiresAt) return response.end('{"termMs":0}');
    // The first grant is slow on its way back, as any reply can be.
    const delayMs = expiresAt === 0 ? SLOW_REPLY_MS : 0;
    expiresAt = performance.now() + TERM_MS;
    setTimeout(() => response.end(JSON.stringify({ termMs: TERM_MS })), delayMs);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    close: () => server.close().closeAllConnections(),
  };
}
