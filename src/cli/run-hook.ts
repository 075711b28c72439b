/**
 * What `run` preloads: the hook, with agents that hand their incidents to `run` and do not print
 * them. A file carries them, since a process can exit before its agent has joined the coordinator.
 */

import { appendFileSync } from 'node:fs';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { formatIncident } from '../report/text.js';

const log = process.env._STILLPOINT_RUN_LOG;
let room = LIMITS.openIncidents;

function handOver(incident: Incident): void {
  try {
    if (log && room-- > 0) appendFileSync(log, `${JSON.stringify(incident)}\n`);
  } catch {
    // This process has outlived `run`.
    console.error('%s\n', formatIncident(incident));
  }
}

if (log) {
  const agents = require('../agent/agent.js') as typeof import('../agent/agent.js');
  const { createAgent } = agents;
  agents.createAgent = (options) => {
    const agent = createAgent(options);
    for (const event of ['deadlock', 'leak', 'stall', 'resolved'] as const) {
      agent.on(event, handOver);
    }
    return agent;
  };
}
require('../register/index.js');
