import type { RecordSettings } from '../protocol/recording.js';
import type { SnapshotSettings } from '../protocol/snapshot.js';
import type { Arguments } from '../util/arguments.js';

export const SNAPSHOT_OPTIONS = ['phases', 'cut', 'timeoutMs', 'outside'];
const TIMEOUT_MAX_MS = 60_000;

export function checkSnapshotSettings(
  check: Arguments,
  options: SnapshotSettings,
): SnapshotSettings {
  const { phases, cut, timeoutMs, outside } = options;
  if (phases !== undefined) check.integer('phases', phases, 2, 3);
  if (cut !== undefined) check.oneOf('cut', cut, ['latest', 'earliest']);
  if (timeoutMs !== undefined) check.integer('timeoutMs', timeoutMs, 0, TIMEOUT_MAX_MS);
  check.expect(outside === undefined || Array.isArray(outside), 'outside to be an array', outside);
  for (const part of outside ?? []) check.text('each of outside', part);
  return { phases, cut, timeoutMs, outside };
}

export const RECORD_OPTIONS = ['durationMs', 'driftPpm', 'timeoutMs', 'outside'];
export const DURATION_MAX_MS = 10 * 60_000;

export function checkRecordSettings(check: Arguments, options: RecordSettings): RecordSettings {
  const { durationMs, driftPpm } = options;
  check.integer('durationMs', durationMs, 0, DURATION_MAX_MS);
  if (driftPpm !== undefined) check.integer('driftPpm', driftPpm, 0, 500_000);
  const { timeoutMs, outside } = checkSnapshotSettings(check, options);
  return { durationMs, driftPpm, timeoutMs, outside };
}
