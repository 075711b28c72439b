// Asks orders for the amount, which closes the cycle.
// Environment: PORT, HOST, ORDERS_URL, STILLPOINT_COORDINATOR.
import axios from 'axios';
import express from 'express';
import { createAgent } from 'stillpoint';
import { instrumentAxios } from 'stillpoint/axios';
import { instrumentExpress } from 'stillpoint/express';
import { listen } from './listen.mjs';

const baseURL = process.env.ORDERS_URL ?? 'http://127.0.0.1:3001';

const agent = createAgent({ service: 'billing' });
const app = instrumentExpress(agent, express());
const orders = instrumentAxios(agent, axios.create({ baseURL, proxy: false }));

async function loadOrder(id) {
  const { data } = await orders.get(`/orders/${encodeURIComponent(id)}`);
  return data;
}

app.post('/charge/:id', async (request, response) => {
  const order = await loadOrder(request.params.id);
  response.json({ order: order.id, charged: order.total });
});

await listen(agent, app, 3002);
