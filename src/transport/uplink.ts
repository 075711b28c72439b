import type { Hello, ToAgent, ToCoordinator, Wave, Welcome } from '../protocol/messages.js';

/** The time from joining a coordinator to losing it. Each session has its own dirty bits. */
export interface Session {
  /** `from` is a fellow agent, or undefined for the coordinator. */
  receive(from: string | undefined, message: Exclude<ToAgent, Welcome>): void;
  close(): void;
}

export type SendUp = (
  to: string | undefined,
  message: Exclude<ToCoordinator, Hello> | Wave,
) => void;

/** What an agent offers to each of its transports. */
export interface UplinkHost {
  hello(): Hello;
  joined(send: SendUp, welcome: Welcome): Session;
  warn(message: string): void;
  fault(error: unknown): void;
}

/** An agent's way to one coordinator. */
export interface Uplink {
  close(): Promise<void>;
}
