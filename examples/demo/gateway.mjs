// The front door. It holds nothing, so its requests are only ever blocked behind a deadlock.
// Environment: PORT, HOST, ORDERS_URL, STILLPOINT_COORDINATOR.
import express from 'express';
import { createAgent } from 'stillpoint';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';
import { listen } from './listen.mjs';

const ordersUrl = process.env.ORDERS_URL ?? 'http://127.0.0.1:3001';

const agent = createAgent({ service: 'gateway' });
const app = instrumentExpress(agent, express());
instrumentFetch(agent);

app.post('/buy/:id', async (request, response) => {
  const id = encodeURIComponent(request.params.id);
  const answer = await fetch(`${ordersUrl}/checkout/${id}`, { method: 'POST' });
  response.status(answer.status).send(await answer.text());
});

await listen(agent, app, 3000);
