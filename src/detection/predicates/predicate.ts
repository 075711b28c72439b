import type { InstanceState, Snapshot, SnapshotSettings } from '../../protocol/snapshot.js';
import type { Json } from '../../protocol/state.js';

export interface LocallyStable {
  readonly kind: 'locally-stable';
  readonly variables: readonly string[];
  readonly services?: readonly string[] | undefined;
  readonly until?: Readonly<Record<string, Json>> | undefined;
  readonly partial?: boolean | undefined;
  readonly test: (states: InstanceState[]) => boolean;
}

export interface Terminated {
  readonly kind: 'terminated';
  readonly services?: readonly string[] | undefined;
}

export interface VirtualTime {
  readonly kind: 'virtual-time';
  readonly past: number;
  readonly clock: string;
  readonly services?: readonly string[] | undefined;
}

/** Stable, though its variables may never stop changing. It is tested on snapshots. */
export interface Stable {
  readonly kind: 'stable';
  readonly test: (snapshot: Snapshot) => boolean;
  readonly settings: SnapshotSettings;
}

export interface Combination {
  readonly kind: 'all' | 'any';
  readonly parts: readonly Predicate[];
}

export type Part = LocallyStable | Terminated | VirtualTime | Stable;

/** Made by the helpers of `stillpoint/coordinator`. Its fields are not for reading. */
export type Predicate = Part | Combination;

export interface Detection {
  /** ISO 8601. */
  detectedAt: string;
  /** The variables that proved it. */
  instances: InstanceState[];
  /** The snapshot that proved it, if one did. */
  snapshot?: Snapshot | undefined;
}
