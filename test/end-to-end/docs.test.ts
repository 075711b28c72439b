import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { dirname, join, resolve } from 'node:path';
import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { freePort, type Program, startProgram, until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';

const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
const FENCE = /^ *(`{3,}|~{3,}) *(\w*).*\n([\s\S]*?)^ *\1 *$/gm;
const SCRIPTS = ['js', 'ts'];
const LANGUAGES = [...SCRIPTS, 'sh', 'text', 'json', 'mermaid'];

const read = (file: string) => readFileSync(file, 'utf8');
const all = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, one]) => one!);
const blocksOf = (page: string) =>
  [...read(page).matchAll(FENCE)].map(([, , language, code]) => ({
    language: language!,
    code: code!,
  }));
const proseOf = (page: string) => read(page).replace(FENCE, '');

const docs = readdirSync('docs', { recursive: true, encoding: 'utf8' });
const pages = ['README.md', ...docs.filter((f) => f.endsWith('.md')).map((f) => `docs/${f}`)];
const snippets = pages.flatMap((page) =>
  blocksOf(page)
    .filter(({ language }) => SCRIPTS.includes(language))
    .map((block, index) => ({ ...block, id: `${page} ${index + 1}` })),
);

const folder = resolve('.scratch', uniqueName('docs'));
mkdirSync(folder, { recursive: true });
afterAll(() => rmSync(folder, { recursive: true, force: true }));

interface Run {
  program: Program;
  file: string;
  /** Where the snippet listens, if it does. */
  url: string;
  /** Stands in for its queue, key or fleet. */
  name: string;
}
type Check = (run: Run) => Promise<void>;

const endsQuietly =
  (stdout = /(?:)/): Check =>
  async ({ program }) => {
    const code = await program.exited;
    expect({ code, stderr: program.stderr }).toEqual({ code: 0, stderr: '' });
    expect(program.stdout).toMatch(stdout);
  };

/** The report must name the line that has `marker`. */
const reports =
  (subject: string, marker: string): Check =>
  async ({ program, file }) => {
    await until(() => program.stderr.includes('waits for') || program.child.exitCode !== null);
    const line = read(file).split(marker)[0]!.split('\n').length;
    await expect.poll(() => program.stderr).toContain(`snippet.mjs:${line}`);
    expect(program.stderr).toContain('Deadlock (confirmed)');
    expect(program.stderr).toContain(subject);
  };

/** By page and place on it. Any other snippet must exit with 0 and leave stderr empty. */
const PROMISES: Record<string, Check> = {
  'README.md 1': async (run) => {
    const hangs = () => fetch(run.url, { signal: AbortSignal.timeout(300) }).catch(() => {});
    await until(async () => (await hangs()) ?? run.program.stderr.includes('waits for'));
    await reports('in shop', 'takes the lock twice')(run);
  },
  'docs/no-code.md 1': async ({ program }) => {
    expect(await program.exited).toBe(1);
    expect(program.stderr).toMatch(/fails with the report.*Deadlock \(confirmed\).*"cache"/s);
  },
  'docs/predicates.md 2': endsQuietly(/service: 'shard'/),
  'docs/adapters/channels.md 1': endsQuietly(/^handled hello\n$/),
  'docs/snapshots.md 1': endsQuietly(/balance: 100/),
  'docs/adapters/amqplib.md 1': endsQuietly(/^sending welcome\n$/),
  'docs/adapters/bullmq.md 1': async (run) => {
    onTestFinished(async () => {
      run.program.child.kill('SIGKILL');
      await run.program.exited;
      const connection = new Redis(SERVERS.redis);
      const queue = new Queue(run.name, { connection });
      await queue.obliterate({ force: true });
      await queue.close();
      await connection.quit();
    });
    await reports(run.name, 'waitUntilFinished')(run);
  },
  'docs/adapters/custom.md 1': async ({ program }) => {
    expect(await program.exited).toBe(0);
    expect(program.stdout).toBe('STILLPOINT_DEADLOCK suspected\nprinter\n');
  },
  'docs/adapters/express.md 1': async ({ program, url }) => {
    const response = await until(() => fetch(`${url}/orders/7`).catch(() => {}));
    expect(await response!.json()).toEqual({ id: '7' });
    expect(program.stderr).toBe('');
  },
  'docs/adapters/locks.md 1': reports('"cart"', 'never reached'),
  'docs/adapters/locks.md 2': endsQuietly(/2, 4, 6/),
  'docs/adapters/locks.md 3': endsQuietly(/'a', 'b'/),
  'docs/adapters/locks.md 4': endsQuietly(/^locked\n$/),
  'docs/adapters/pools.md 1': reports('pool "browsers"', 'never reached'),
  'docs/adapters/transactions.md 1': reports('"db"', 'in place of'),
};

const SIGNS = {
  postgres: /DATABASE_URL/,
  redis: /ioredis|bullmq/,
  rabbitmq: /amqp:/,
  nats: /nats:/,
};

async function startPeer() {
  const server = createServer((_, res) => res.setHeader('connection', 'close').end());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** Points a snippet at the test's servers, and refuses one that would reach for anything else. */
function localise(code: string, name: string, peer: string) {
  const redis = new URL(SERVERS.redis);
  const addresses = {
    'http://127.0.0.1:8080': peer,
    'amqp://127.0.0.1': SERVERS.rabbitmq,
    'nats://127.0.0.1:4222/shop': `${SERVERS.nats}/${name}`,
    "host: '127.0.0.1', port: 6379": `host: '${redis.hostname}', port: ${redis.port}`,
    'new Redis()': `new Redis('${SERVERS.redis}')`,
  };
  const rest = Object.keys(addresses).reduce((text, known) => text.replaceAll(known, ''), code);
  expect(rest, 'an address with no stand-in').not.toMatch(/:\/\/|localhost|\d+(\.\d+){3}/);
  expect(rest, 'a fixed port').not.toMatch(/\.listen\([1-9]|createCoordinator\((?![^)]*port: 0)/);

  const names = {
    "from 'redlock'": "from 'redlock5'",
    'account:7': name,
    "('reports'": `('${name}'`,
  };
  const swaps = Object.entries({ ...addresses, ...names });
  return swaps.reduce((text, [from, to]) => text.replaceAll(from, to), code);
}

async function start(code: string, language: string): Promise<Run> {
  const name = uniqueName('docs');
  const root = join(folder, name);
  const file = join(root, `snippet.m${language}`);
  mkdirSync(root);
  writeFileSync(file, localise(code, name, await startPeer()));
  const port = await freePort();
  const env = {
    PORT: `${port}`,
    DATABASE_URL: SERVERS.postgres,
    STILLPOINT_COORDINATOR: '',
    NO_COLOR: '1',
  };
  const run = { file, name, url: `http://127.0.0.1:${port}` };
  if (!code.includes("from 'vitest'")) {
    const execArgv = language === 'ts' ? ['--import', 'tsx'] : [];
    return { ...run, program: startProgram(file, { env, execArgv }) };
  }
  const config = "{ include: ['snippet.*'], server: { deps: { external: [/\\/dist\\//] } } }";
  writeFileSync(join(root, 'vitest.config.mjs'), `export default { test: ${config} };`);
  const args = ['run', '--root', root];
  return { ...run, program: startProgram('node_modules/vitest/vitest.mjs', { env, args }) };
}

for (const { id, code, language } of snippets) {
  const servers = (Object.keys(SIGNS) as (keyof typeof SIGNS)[]).filter((s) => SIGNS[s].test(code));
  (await needs(...servers))(`snippet ${id}`, () => {
    test('does what its page says', async () => {
      await (PROMISES[id] ?? endsQuietly())(await start(code, language));
    });
  });
}

test('every promise belongs to a snippet', () => {
  expect(snippets.map(({ id }) => id)).toEqual(expect.arrayContaining(Object.keys(PROMISES)));
});

const helps = new Map<string, string>();
async function helpOf(...command: string[]) {
  const key = command.join(' ');
  if (!helps.has(key)) {
    const program = startProgram(manifest.bin.stillpoint, { args: [...command, '--help'] });
    await program.exited;
    helps.set(key, program.stdout);
  }
  return helps.get(key)!;
}

function anchorsOf(page: string) {
  const slug = (title: string) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  return all(proseOf(page), /^#+ (.*)$/gm).map(slug);
}

describe.each(pages)('%s', (page) => {
  test('has only blocks that are checked', () => {
    const blocks = blocksOf(page);
    expect(blocks.filter(({ language }) => !LANGUAGES.includes(language))).toEqual([]);
    for (const { language, code } of blocks) if (language === 'json') JSON.parse(code);
    expect(proseOf(page)).not.toMatch(/```|~~~/);
  });

  test('names commands, flags, scripts, imports and files that exist', async () => {
    const shell = blocksOf(page).filter(({ language }) => language === 'sh');
    const text = [...shell.map(({ code }) => code), ...all(proseOf(page), /`([^`]+)`/g)]
      .join('\n')
      .replaceAll('\\\n', ' ');

    for (const line of all(text, /(?:^|npx )stillpoint ([a-z][^\n|#>]*)/gm)) {
      const [command, ...words] = line.split(' -- ')[0]!.trim().split(/\s+/);
      expect(await helpOf(), line).toMatch(new RegExp(`^  ${command}\\b`, 'm'));
      const known = all(await helpOf(command!), /[ ,](--?[a-z][\w-]*)/g);
      for (const flag of all(` ${words.join(' ')}`, / (--?[a-z][\w-]*)/g)) {
        expect(known, line).toContain(flag);
      }
    }
    const scripts = all(text, /npm run (?:-\S+ )*([\w:-]+)/g);
    expect(scripts.filter((script) => !manifest.scripts[script])).toEqual([]);
    const entries = all(text, /(?:^| )stillpoint(\/[\w-]+)/gm);
    expect(entries.filter((entry) => !manifest.exports[`.${entry}`])).toEqual([]);
    const paths = all(text, /(?:^| )((?:examples|test|\.ci)\/[\w./-]*)/gm);
    expect(paths.filter((path) => !existsSync(path))).toEqual([]);
  });

  test('has links that resolve', () => {
    const links = all(proseOf(page), /\]\((?![a-z]+:)([^)\s]+)\)/g);
    const broken = links.filter((link) => {
      const [path, anchor] = link.split('#');
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
    });
    expect(broken).toEqual([]);
  });
});
