// The time that loading adds to a fresh process, beside OpenTelemetry's Node SDK.
import { createCoordinator } from 'stillpoint/coordinator';
import { median, startFixture } from './support.mjs';

const ROUNDS = Number(process.env.ROUNDS ?? 7);
const FORMATS = { CommonJS: 'startup.cjs', ESM: 'startup.mjs' };
const VARIANTS = {
  otel: "importing OpenTelemetry's Node SDK",
  imported: 'importing stillpoint and an adapter',
  alone: '  and createAgent()',
  dialling: '  and createAgent({ coordinator })',
  joined: '  and awaiting agent.ready',
};

const coordinator = await createCoordinator({ port: 0 });
for (const [format, file] of Object.entries(FORMATS)) {
  const rounds = [];
  for (let round = 0; round < ROUNDS; round++) {
    const times = {};
    for (const variant of Object.keys(VARIANTS)) {
      const fixture = await startFixture(file, [variant, coordinator.url]);
      times[variant] = fixture.ready;
      await fixture.stop();
    }
    rounds.push(times);
  }
  console.log(format);
  for (const [variant, title] of Object.entries(VARIANTS)) {
    const columns = ['wall', 'cpu'].map((meter) => {
      const ms = median(rounds.map((times) => times[variant][meter]));
      const share = median(rounds.map((times) => times[variant][meter] / times.otel[meter]));
      return `${meter} ${ms.toFixed(0).padStart(4)} ms, ${share.toFixed(2)} of OpenTelemetry`;
    });
    console.log(`  ${title.padEnd(37)}${columns.join('   ')}`);
  }
}
await coordinator.close();
