// The bug is here: a checkout keeps its connection while billing calls back for another.
// Environment: PORT, HOST, BILLING_URL, POOL_SIZE, STILLPOINT_COORDINATOR.
import { setTimeout as sleep } from 'node:timers/promises';
import { Semaphore } from 'async-mutex';
import axios from 'axios';
import express from 'express';
import { createAgent } from 'stillpoint';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { instrumentAxios } from 'stillpoint/axios';
import { instrumentExpress } from 'stillpoint/express';
import { listen } from './listen.mjs';

const baseURL = process.env.BILLING_URL ?? 'http://127.0.0.1:3002';
const poolSize = Number(process.env.POOL_SIZE ?? 4);

const agent = createAgent({ service: 'orders' });
const app = instrumentExpress(agent, express());
const billing = instrumentAxios(agent, axios.create({ baseURL, proxy: false }));
// A semaphore stands in for a connection pool, so that the demo needs no database.
const db = instrumentAsyncMutex(agent, new Semaphore(poolSize), { name: 'db' });

async function chargeCard(id) {
  const { data } = await billing.post(`/charge/${encodeURIComponent(id)}`);
  return data;
}

async function findOrder(id) {
  return await db.runExclusive(() => ({ id, total: 42 }));
}

app.post('/checkout/:id', async (request, response) => {
  const receipt = await db.runExclusive(async () => {
    await sleep(100); // The transaction's own queries.
    return await chargeCard(request.params.id);
  });
  response.json(receipt);
});

app.get('/orders/:id', async (request, response) => {
  response.json(await findOrder(request.params.id));
});

await listen(agent, app, 3001);
