import type { Agent, AnyFunction } from '../src/index.js';
import type { Model, RecoveringModel } from './amqplib/library.js';
import { onCall } from './amqplib/on-call.js';
import { SharedQueues } from './amqplib/queues.js';
import { Calls } from './amqplib/rpc.js';
import { type AmqplibOptions, Session, type Shared } from './amqplib/session.js';
import { checkAdapterArguments, expectArgument, hasMethods } from './toolkit/arguments.js';

const CALLER = 'instrumentAmqplib';

/**
 * Tracks the deliveries, publishes and queues of a connection's channels, in place. Call it before
 * consuming.
 *
 * @example
 * const connection = instrumentAmqplib(agent, await amqp.connect('amqp://localhost'));
 * const channel = await connection.createChannel();
 */
export function instrumentAmqplib<T extends { createChannel: AnyFunction; close: AnyFunction }>(
  agent: Agent,
  connection: T,
  options: AmqplibOptions = {},
): T {
  checkAdapterArguments(CALLER, agent, options);
  checkOptions(options);
  const target = connection as Partial<Model & RecoveringModel> | undefined;
  const recovers = hasMethods(target?._core, '_openModel');
  expectArgument(
    hasMethods(target, 'createChannel', 'close') &&
      (recovers || hasMethods(target?.connection, 'freshChannel')),
    CALLER,
    "a connection from amqplib's connect(), awaited",
    connection,
  );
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
  if (recovers) followRecovery(shared, target as RecoveringModel, open);
  else open(target as Model);
  return connection;
}

function checkOptions({ broker, ignoreQueues = [], time }: AmqplibOptions): void {
  expectArgument(
    time === undefined || typeof time === 'function',
    CALLER,
    'time to be a function',
    time,
  );
  expectArgument(
    broker === undefined || (typeof broker === 'string' && broker !== ''),
    CALLER,
    'broker to be a non-empty string',
    broker,
  );
  expectArgument(
    Array.isArray(ignoreQueues) &&
      ignoreQueues.every((rule) => typeof rule === 'string' || rule instanceof RegExp),
    CALLER,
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
    kit.patch(core, '_openModel', (connect) => async (): Promise<Model> => {
      const model = await connect.call(core);
      adopt(model);
      return model;
    });
    onCall(kit, recovering, 'close', () => {
      for (const session of lost) if (sessions.has(session)) session.retire();
    });
  });
}
