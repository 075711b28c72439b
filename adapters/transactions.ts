import type { AdapterOptions, Agent, AnyFunction } from '../src/index.js';
import { drizzle } from './sql/orms/drizzle.js';
import { prisma } from './sql/orms/prisma.js';
import { sequelize } from './sql/orms/sequelize.js';
import { typeorm } from './sql/orms/typeorm.js';
import { checkAdapterArguments, expectArgument } from './toolkit/arguments.js';

type Transactional = { transaction: AnyFunction } | { $transaction: AnyFunction };

const CALLER = 'instrumentTransactions';
const EXPECTED =
  'a Sequelize instance or TypeORM DataSource for PostgreSQL, a Drizzle database on a pg.Pool, ' +
  'or a PrismaClient with @prisma/adapter-pg';

/**
 * Tracks an ORM's pool and queries, and makes each callback transaction a scope that holds its
 * connection. Takes Sequelize, TypeORM, Drizzle or Prisma, on PostgreSQL. Returns `target`.
 *
 * @example
 * const db = instrumentTransactions(agent, drizzle(process.env.DATABASE_URL), { name: 'db' });
 * await db.transaction((tx) => tx.execute('select 1'));
 */
export function instrumentTransactions<T extends Transactional>(
  agent: Agent,
  target: T,
  options: AdapterOptions = {},
): T {
  checkAdapterArguments(CALLER, agent, options);
  expectArgument(typeof target === 'object' && target !== null, CALLER, EXPECTED, target);
  const install = prisma(target) ?? sequelize(target) ?? typeorm(target) ?? drizzle(target);
  expectArgument(install !== undefined, CALLER, EXPECTED, target);
  agent.adapt('transactions', target, (kit) => install(agent, kit, options));
  return target;
}
