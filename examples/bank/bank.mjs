// One bank. It keeps sending the same amount to the others, half by axios and half by fetch.
import { once } from 'node:events';
import axios from 'axios';
import express from 'express';
import { createAgent } from 'stillpoint';
import { instrumentAxios } from 'stillpoint/axios';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';

const AMOUNT = 10;

const agent = createAgent({ capture: ({ body }) => body?.amount });
const app = instrumentExpress(agent, express());
instrumentAxios(agent, axios);
instrumentFetch(agent);
const balance = agent.variable('balance', 1000);

app.get('/balance', (_req, res) => res.json({ balance: balance.get() }));
app.post('/deposit', express.json(), (req, res) => {
  balance.update((value) => value + req.body.amount);
  res.sendStatus(204);
});

const byAxios = (url, body) => axios.post(url, body, { proxy: false });
const byFetch = (url, body) =>
  fetch(url, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  });

async function keepPaying(peer, post) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, Math.random() * 40));
    if (balance.get() < AMOUNT) continue;
    // Nothing is awaited between these two, so no snapshot can fall between them.
    balance.update((value) => value - AMOUNT);
    await post(`${peer}/deposit`, { amount: AMOUNT });
  }
}

process.on('disconnect', () => process.exit());
const server = app.listen(0, '127.0.0.1');
await Promise.all([once(server, 'listening'), agent.ready]);
const url = `http://127.0.0.1:${server.address().port}`;
process.send(url);
const [urls] = await once(process, 'message');
const peers = urls.filter((other) => other !== url);
// A client's first request is slow, and a snapshot cannot place a call that has no connection yet.
for (const peer of peers) {
  await Promise.all([byAxios, byFetch].map((post) => post(`${peer}/deposit`, { amount: 0 })));
}
process.send('paying');
for (const peer of peers) {
  for (const post of [byAxios, byAxios, byFetch, byFetch]) keepPaying(peer, post);
}
