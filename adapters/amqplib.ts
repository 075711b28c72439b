import type { Agent, AnyFunction } from '../src/index.js';
import type { Model, RecoveringModel } from './amqplib/library.js';
import { SharedQueues } from './amqplib/queues.js';
import { Calls } from './amqplib/rpc.js';
import { type AmqplibOptions, Session, type Shared } from './amqplib/session.js';
import { checkAdapterArguments, hasMethods } from './toolkit/arguments.js';
import { onCall, patch } from './toolkit/around.js';
import { defineAdapter } from './toolkit/define.js';

interface Connection {
  createChannel: AnyFunction;
  close: AnyFunction;
}

/**
 * Tracks the deliveries, publishes and queues of a connection's channels, in place. Call it before
 * consuming.
 *
 * @example
 * const connection = instrumentAmqplib(agent, await amqp.connect('amqp://localhost'));
 * const channel = await connection.createChannel();
 */
export const instrumentAmqplib = defineAdapter<Connection, AmqplibOptions>({
  name: 'amqplib',
  versions: '^0.10 || ^2',
  hook: [
    {
      required: ['amqplib'],
      imported: ['amqplib/channel_api.js'],
      exports: ['connect'],
      shape: 'async factory',
      ownNames: true,
    },
  ],
  checkArguments,
  expects: "a connection from amqplib's connect(), awaited",
  accepts: (target) =>
    hasMethods(target, 'createChannel', 'close') &&
    (recovers(target) || hasMethods((target as Partial<Model>).connection, 'freshChannel')),
  install,
});

function recovers(target: object): target is RecoveringModel {
  return hasMethods((target as RecoveringModel)._core, '_openModel');
}

function install(agent: Agent, target: object, options: AmqplibOptions): void {
  const shared = agent.adapt(
    'amqplib',
    agent,
    (kit): Shared => ({
      agent,
      queues: new SharedQueues(),
      calls: new Calls(kit),
      lost: new Set(),
    }),
  );
  const open = (model: Model): Session =>
    agent.adapt('amqplib', model, (kit) => new Session(shared, kit, model, options));
  if (recovers(target)) followRecovery(shared, target, open);
  else open(target as Model);
}

function checkArguments(caller: string, agent: Agent, options: AmqplibOptions): void {
  const check = checkAdapterArguments(caller, agent, options);
  check.optional('callback', options, 'time');
  check.optional('text', options, 'broker');
  const { ignoreQueues = [] } = options;
  check.expect(
    Array.isArray(ignoreQueues) &&
      ignoreQueues.every((rule) => typeof rule === 'string' || rule instanceof RegExp),
    'ignoreQueues to be an array of names and regular expressions',
    ignoreQueues,
  );
}

/** Each new connection is instrumented before the application's `setup` gets it. */
function followRecovery(
  { agent, lost }: Shared,
  recovering: RecoveringModel,
  open: (model: Model) => Session,
): void {
  agent.adapt('amqplib', recovering, (kit) => {
    const { _core: core } = recovering;
    const sessions = new WeakSet<Session>();
    const adopt = kit.guard((model: Model) => void sessions.add(open(model)));
    if (core._model) adopt(core._model);
    patch(kit, core, '_openModel', async (connect) => {
      const model = await connect();
      adopt(model);
      return model;
    });
    onCall(kit, recovering, 'close', () => {
      for (const session of lost) if (sessions.has(session)) session.retire();
    });
  });
}
