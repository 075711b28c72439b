import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { PrismaPg } from '@prisma/adapter-pg';
import { drizzle } from 'drizzle-orm/node-postgres';
import pg from 'pg';
import { Sequelize, Transaction } from 'sequelize';
import { DataSource } from 'typeorm';
import { afterAll, beforeAll } from 'vitest';
import { SERVERS, uniqueName } from '../support/servers.js';

const require = createRequire(import.meta.url);
const url = SERVERS.postgres;
export const schema = uniqueName('orm');
export const generated = fileURLToPath(new URL(`../../.scratch/${schema}`, import.meta.url));

/** Generates the client for the tests of this file, and removes it afterwards. */
export function usePrismaClient() {
  beforeAll(generatePrismaClient);
  afterAll(() => rmSync(generated, { recursive: true, force: true }));
}

export function generatePrismaClient() {
  mkdirSync(generated, { recursive: true });
  const file = join(generated, 'schema.prisma');
  copyFileSync(new URL('fixtures/schema.prisma', import.meta.url), file);
  const cli = require.resolve('prisma/build/index.js');
  execFileSync(process.execPath, [cli, 'generate', '--schema', file, '--no-hints'], {
    cwd: generated,
    stdio: 'pipe',
    // Generating never runs the schema engine, but the CLI downloads it unless told of a file.
    env: { ...process.env, CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: file },
  });
}

export function createPrisma(pool: pg.Pool | pg.PoolConfig) {
  const { PrismaClient } = require(join(generated, 'client'));
  return new PrismaClient({
    adapter: new PrismaPg(pool, { schema }),
    transactionOptions: { maxWait: 20_000, timeout: 20_000 },
  });
}

/** An ORM as the tests see it. `query` uses the pool unless it is given a transaction. */
export interface Orm {
  target: any;
  /** The object on which the adapter replaces `method`. */
  owner: any;
  method: string;
  start?(): Promise<unknown>;
  query(text: string, tx?: any): PromiseLike<any>;
  rows(result: any): any[];
  transaction(fn: (tx: any) => Promise<any>): Promise<any>;
  serializable(fn: (tx: any) => Promise<any>): Promise<any>;
  nested(tx: any, fn: (tx: any) => Promise<any>): Promise<any>;
  close(): Promise<unknown>;
}

function prismaOrm(db: any, close: () => Promise<unknown>): Orm {
  return {
    target: db,
    owner: db,
    method: '$transaction',
    query: (text, tx = db) => tx.$queryRawUnsafe(text),
    rows: (result) => result,
    transaction: (fn) => db.$transaction(fn),
    serializable: (fn) => db.$transaction(fn, { isolationLevel: 'Serializable' }),
    nested: (tx, fn) => tx.$transaction(fn),
    close,
  };
}

export const ORMS: Record<string, (max: number) => Orm> = {
  Sequelize(max) {
    const db = new Sequelize(url, { logging: false, pool: { max } });
    const isolationLevel = Transaction.ISOLATION_LEVELS.SERIALIZABLE;
    return {
      target: db,
      owner: db,
      method: 'transaction',
      query: (text, transaction) => db.query(text, { transaction }),
      rows: (result) => result[0],
      transaction: (fn) => db.transaction(fn),
      serializable: (fn) => db.transaction({ isolationLevel }, fn),
      nested: (transaction, fn) => db.transaction({ transaction }, fn),
      close: () => db.close(),
    };
  },
  TypeORM(poolSize) {
    const db = new DataSource({ type: 'postgres', url, poolSize });
    return {
      target: db,
      owner: db.manager,
      method: 'transaction',
      start: () => db.initialize(),
      query: (text, tx = db) => tx.query(text),
      rows: (result) => result,
      transaction: (fn) => db.transaction(fn),
      serializable: (fn) => db.transaction('SERIALIZABLE', fn),
      nested: (tx, fn) => tx.transaction(fn),
      close: () => db.destroy(),
    };
  },
  Drizzle(max) {
    const db = drizzle({ connection: { connectionString: url, max } });
    return {
      target: db,
      owner: db,
      method: 'transaction',
      query: (text, tx = db) => tx.execute(text),
      rows: (result) => result.rows,
      transaction: (fn) => db.transaction(fn),
      serializable: (fn) => db.transaction(fn, { isolationLevel: 'serializable' }),
      nested: (tx, fn) => tx.transaction(fn),
      close: () => db.$client.end(),
    };
  },
  Prisma(max) {
    const db = createPrisma({ connectionString: url, max });
    return prismaOrm(db, () => db.$disconnect());
  },
  'Prisma, extended, on a given pool'(max) {
    const pool = new pg.Pool({ connectionString: url, max });
    const db = createPrisma(pool).$extends({});
    return prismaOrm(db, () => db.$disconnect().then(() => pool.end()));
  },
};
