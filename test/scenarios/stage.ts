import { findDeadlocks } from '../../src/detection/findings/deadlocks.js';
import { ReportGraph } from '../../src/detection/graph/report-graph.js';
import { Responder } from '../../src/detection/waves/responder.js';
import { INITIATOR_DEFAULTS, Initiator } from '../../src/initiator/initiator.js';
import type { Report } from '../../src/protocol/messages.js';
import { Scheduler } from '../simulation/scheduler.js';
import { type ScriptedAgent, startAgent } from './agent.js';
import { incidentText, type Message, messageText } from './transcript.js';

interface Envelope {
  from: string;
  to: string;
  message: Message;
  receive(): void;
}

/** Real initiators, responders and ledgers. No time passes, and no message arrives, until a command says so. */
export class Stage {
  readonly #clock = new Scheduler();
  readonly #initiators = new Map<string, Initiator>();
  readonly #agents = new Map<string, ScriptedAgent>();
  /** By initiator and agent. */
  readonly #responders = new Map<string, Responder>();
  readonly #frozen = new Set<string>();
  readonly #lastReports = new Map<string, Report>();
  readonly #inFlight: Envelope[] = [];
  readonly #output: string[] = [];

  /** Runs one of the commands that README.md lists, and returns its transcript. */
  run(command: string): string[] {
    const [name = '', ...words] = command.split(' ');
    const [first = '', second = '', third = ''] = words;
    const verb = this.#agents.get(name.replace(/:$/, ''))?.verbs[second];
    if (verb) verb(first, third);
    else if (name === 'quietly') this.run(words.join(' '));
    else if (name === 'initiators') for (const word of words) this.#addInitiator(word);
    else if (name === 'agents') for (const word of words) this.#addAgent(word);
    else if (name === 'tick') this.#clock.run(Number(first));
    else if (name === 'deliver') this.#deliver(first, third);
    else if (name === 'settle') while (this.#deliver('*', '*') > 0);
    else if (name === 'freeze') this.#frozen.add(first);
    else if (name === 'thaw') this.#frozen.delete(first);
    else if (name === 'status') this.#status();
    else if (name === 'solve') this.#solve();
    else throw new Error(`unknown command: ${command}`);
    return this.#output.splice(0);
  }

  #addInitiator(from: string): void {
    const initiator = new Initiator({
      ...INITIATOR_DEFAULTS,
      clock: this.#clock,
      send: (to, message) =>
        this.#send(from, to, message, () => {
          if (message.type === 'wave')
            this.#responders.get(`${from} ${to}`)!.receive(undefined, message);
        }),
      onIncident: (incident) => {
        const tasks = incident.tasks.map(({ name }) => name).join(', ');
        this.#output.push(`${from} announces ${incidentText(incident)}: ${tasks}`);
      },
    });
    this.#initiators.set(from, initiator);
  }

  #addAgent(name: string): void {
    const own: Responder[] = [];
    const agent = startAgent(name, this.#clock, () => {
      for (const responder of own) responder.relevant();
    });
    this.#agents.set(name, agent);
    const identity = { instance: name, service: name };
    for (const [to, initiator] of this.#initiators) {
      const responder = new Responder(identity, agent.newSource(), (_, message) =>
        this.#send(name, to, message, () => {
          if (message.type === 'reply') this.#lastReports.set(name, message.reports[0]!);
          if (message.type !== 'wave') initiator.receive(name, message);
        }),
      );
      own.push(responder);
      this.#responders.set(`${to} ${name}`, responder);
      initiator.join({ ...identity, addresses: [name] });
    }
  }

  #send(from: string, to: string, message: Message, receive: () => void): void {
    this.#inFlight.push({ from, to, message, receive });
  }

  /** Delivers what is in flight now, but not what is sent in response. Returns how many messages. */
  #deliver(sender: string, receiver: string): number {
    const due = this.#inFlight.filter(
      ({ from, to }) =>
        [from, '*'].includes(sender) && [to, '*'].includes(receiver) && !this.#frozen.has(to),
    );
    for (const envelope of due) {
      this.#inFlight.splice(this.#inFlight.indexOf(envelope), 1);
      const [summary, ...entries] = messageText(envelope.message);
      this.#output.push(`${envelope.from} -> ${envelope.to}: ${summary}`);
      this.#output.push(...entries.map((entry) => `    ${entry}`));
      envelope.receive();
      this.#clock.run(0);
    }
    return due.length;
  }

  #status(): void {
    for (const [name, { incidents, roster }] of this.#initiators) {
      this.#output.push(`${name} has ${incidents.map(incidentText).join(', ') || 'no incident'}`);
      for (const { instance, silent } of roster.members.values())
        if (silent) this.#output.push(`${name} counts ${instance} as silent`);
    }
    this.#output.push(`messages in flight: ${this.#inFlight.length}`);
  }

  #solve(): void {
    const graph = new ReportGraph([...this.#lastReports.values()], new Set());
    this.#output.push(
      `deadlocks if dirty entries are believed: ${findDeadlocks(graph, []).length}`,
      `deadlocks if dirty entries can move: ${findDeadlocks(graph, graph.dirty).length}`,
    );
  }
}
