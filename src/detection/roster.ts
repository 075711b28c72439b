export interface Member {
  readonly instance: string;
  readonly service: string;
  addresses: readonly string[];
  /** It missed a wave's deadline. Waves go on without it until it is heard from. */
  silent: boolean;
}

/** The agents that an initiator knows. */
export class Roster {
  readonly members = new Map<string, Member>();

  answering(instances: Iterable<string> = this.members.keys()): string[] {
    return [...instances].filter((instance) => this.members.get(instance)?.silent === false);
  }

  /** Who may have received a call to `address`. If nobody claims it, anyone may. */
  listeningOn(address: string | undefined): string[] {
    const claiming = [...this.members.values()]
      .filter((member) => address !== undefined && member.addresses.includes(address))
      .map((member) => member.instance);
    return this.answering(claiming.length > 0 ? claiming : undefined);
  }
}
