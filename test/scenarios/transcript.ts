import type { Incident } from '../../src/protocol/incident.js';
import type { Report, ToAgent, ToCoordinator } from '../../src/protocol/messages.js';

export type Message = ToAgent | ToCoordinator;

const marked = (dirty: boolean): string => (dirty ? ' [dirty]' : '');
const keysText = (keys: string[] = []): string =>
  keys.length > 0 ? `, naming ${keys.toSorted().join(' and ')}` : '';

export function incidentText({ kind, verdict, id, resolution }: Incident): string {
  return `${kind} ${id.slice(0, 6)} ${resolution ?? verdict}`;
}

function entriesOf({ waits }: Report): string[] {
  const { tasks = [], resources = [] } = waits ?? {};
  const nameOf = (id?: string): string | undefined => tasks.find((task) => task.id === id)?.name;
  return [
    ...resources.map(({ name, holds, waiters, dirty }) => {
      const holders = holds.map((hold) => `${nameOf(hold.task) ?? '?'}${marked(hold.dirty)}`);
      return `${name}${marked(dirty)} is held by ${holders.join(' and ')}, with ${waiters} queued`;
    }),
    ...tasks.map(({ name, serves, waits, dirty }) => {
      const awaited = waits.map(({ label }) => label).join(' and ') || 'nothing';
      return `${name}${marked(dirty)}${serves ? ` handles ${serves} and` : ''} waits for ${awaited}`;
    }),
  ];
}

/** A summary of the message, and then a line for each entry that it carries. */
export function messageText(message: Message): string[] {
  switch (message.type) {
    case 'request':
      return [`request${keysText(message.keys)}`];
    case 'wave': {
      const { id, follows, query } = message;
      const which = follows === undefined ? 'first' : `second, after ${follows}`;
      const stacks = query.waits?.explain ? ', with stacks' : '';
      return [`wave ${id} (${which})${keysText(query.waits?.keys)}${stacks}`];
    }
    case 'reply': {
      const entries = message.reports.flatMap(entriesOf);
      return [`report for wave ${message.id}${entries.length > 0 ? '' : ', empty'}`, ...entries];
    }
    case 'notice':
      return [`notice of ${incidentText(message.incident)}`];
    default:
      return [message.type];
  }
}
