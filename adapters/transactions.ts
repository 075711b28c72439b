import type { AnyFunction } from '../src/index.js';
import { drizzle } from './sql/orms/drizzle.js';
import { prisma } from './sql/orms/prisma.js';
import { sequelize } from './sql/orms/sequelize.js';
import { typeorm } from './sql/orms/typeorm.js';
import { defineAdapter } from './toolkit/define.js';

type Transactional = { transaction: AnyFunction } | { $transaction: AnyFunction };

function installerOf(target: Transactional): ReturnType<typeof drizzle> {
  return prisma(target) ?? sequelize(target) ?? typeorm(target) ?? drizzle(target);
}

/**
 * Tracks an ORM's pool and queries, and makes each callback transaction a scope that holds its
 * connection. Takes Sequelize, TypeORM, Drizzle or Prisma, on PostgreSQL. Returns `target`.
 *
 * @example
 * const db = instrumentTransactions(agent, drizzle(process.env.DATABASE_URL), { name: 'db' });
 * await db.transaction((tx) => tx.execute('select 1'));
 */
export const instrumentTransactions = defineAdapter<Transactional>({
  name: 'transactions',
  versions: { 'drizzle-orm': '^0.45', '@prisma/client': '^7', sequelize: '^6', typeorm: '^1' },
  hook: [
    {
      name: 'drizzle',
      required: ['drizzle-orm/node-postgres/driver.cjs'],
      imported: ['drizzle-orm/node-postgres/driver.js'],
      exports: ['drizzle'],
      quiet: true,
    },
    {
      name: 'prisma',
      required: ['@prisma/client/runtime/client.js'],
      imported: ['@prisma/client/runtime/client.mjs', '@prisma/client/runtime/client.js'],
      exports: ['getPrismaClient'],
      shape: 'class factory',
      poolMaker: '@prisma/adapter-pg',
      quiet: true,
    },
    {
      name: 'sequelize',
      required: ['sequelize/lib/sequelize.js'],
      seams: ['transaction'],
      quiet: true,
    },
    {
      name: 'typeorm',
      required: ['typeorm/data-source/DataSource.js'],
      exports: ['DataSource'],
      poolMaker: 'typeorm',
      quiet: true,
    },
  ],
  expects:
    'a Sequelize instance or TypeORM DataSource for PostgreSQL, a Drizzle database on a pg.Pool, ' +
    'or a PrismaClient with @prisma/adapter-pg',
  accepts: (target) => typeof target === 'object' && target !== null && !!installerOf(target),
  install: (agent, target, options) =>
    agent.adapt('transactions', target, (kit) => installerOf(target)?.(agent, kit, options)),
});
