// Crawls a small site through a BullMQ queue, and knows when it is done. The queue's own "drained"
// event comes too early: a running job may yet find links, and a failed one is waiting to be retried.
// Needs Redis: set REDIS_URL, or run one on 127.0.0.1:6379.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Queue, Worker } from 'bullmq';
import { createAgent } from 'stillpoint';
import { instrumentBullmq } from 'stillpoint/bullmq';
import { createCoordinator } from 'stillpoint/coordinator';

// Each page links to the first, and to two more. Every seventh fails once.
const PAGES = 31;
const failed = new Set();
const site = createServer((request, response) => {
  const page = Number(request.url.slice(1));
  if (page % 7 === 0 && !failed.has(page)) {
    failed.add(page);
    response.writeHead(503).end();
    return;
  }
  const links = [1, page * 2, page * 2 + 1].filter((link) => link <= PAGES);
  response.end(links.map((link) => `<a href="/${link}">${link}</a>`).join('\n'));
}).listen(0, '127.0.0.1');
await once(site, 'listening');

const coordinator = await createCoordinator({ port: 0 });
const agent = createAgent({ service: 'crawler', coordinator: coordinator.url });
const name = `stillpoint-crawler-${process.pid}`;
const connection = { url: process.env.REDIS_URL ?? 'redis://127.0.0.1:6379' };
const queue = instrumentBullmq(agent, new Queue(name, { connection }));
const crawled = new Set();

function visit(path) {
  // BullMQ ignores an id that it already has, so each page is fetched once.
  return queue.add('page', { path }, { jobId: `page${path}`, attempts: 3, backoff: 200 });
}

async function crawl({ data: { path } }) {
  const response = await fetch(`http://127.0.0.1:${site.address().port}${path}`);
  const html = await response.text();
  if (!response.ok) throw new Error(`${path} gave ${response.status}`);
  await Promise.all([...html.matchAll(/href="(.+?)"/g)].map(([, link]) => visit(link)));
  crawled.add(path);
}

const worker = instrumentBullmq(agent, new Worker(name, crawl, { connection, concurrency: 4 }));
try {
  await visit('/1');
  await coordinator.drained({ services: ['crawler'], signal: AbortSignal.timeout(30_000) });
  console.log(`Crawled ${crawled.size} of ${PAGES} pages, with ${failed.size} retries.`);
} finally {
  await worker.close();
  await queue.obliterate({ force: true });
  await queue.close();
  await agent.close();
  await coordinator.close();
  site.close();
}
