import { once } from 'node:events';

/** Serves `app`, and prints its URL once the agent has joined the coordinator. */
export async function listen(agent, app, defaultPort) {
  const host = process.env.HOST ?? '127.0.0.1';
  const server = app.listen(Number(process.env.PORT ?? defaultPort), host);
  await Promise.all([once(server, 'listening'), agent.ready]);
  console.log(`${agent.service} is listening on http://${host}:${server.address().port}`);
}
