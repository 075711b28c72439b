// The verbs that no shipped adapter uses, on a lock of the shape that they describe.
import { createRequire } from 'node:module';
import { describeConformance } from './conformance.js';

const require = createRequire(import.meta.url);
const { defineAdapter } = require('../../dist/adapters/toolkit/define.js');
const { locks } = require('../../dist/adapters/toolkit/verbs.js');

class Latch {
  last = Promise.resolve();

  lock() {
    const previous = this.last;
    let release!: () => void;
    this.last = new Promise((resolve) => {
      release = resolve;
    });
    return previous.then(() => release);
  }
}

describeConformance<Latch>('a lock that resolves with its release function', {
  create: () => new Latch(),
  instrument: defineAdapter({
    name: 'latch',
    versions: '^1',
    hook: [],
    expects: 'a latch',
    accepts: (latch) => latch instanceof Latch,
    resource: { kind: 'mutex', capacity: () => 1 },
    methods: { lock: locks() },
  }),
  acquire: (latch) => latch.lock(),
  methods: ['lock'],
  capacity: 1,
  lacks: { scope: 'it runs no callback' },
});
