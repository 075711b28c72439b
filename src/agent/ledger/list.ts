/**
 * A member keeps its node, to leave the list by. It is a class because V8 may allocate a literal
 * straight into the old heap, where it keeps alive what it points to.
 */
export class ListNode<T> {
  next: ListNode<T> | undefined = undefined;

  constructor(
    public item: T | undefined,
    public previous: ListNode<T> | undefined,
  ) {}
}

/**
 * Members in order of arrival, for collections that every request joins and leaves. A `Set` would
 * rebuild its table again and again, and V8 lets each old table keep its members from being collected.
 */
export class List<T> implements Iterable<T> {
  size = 0;
  private head: ListNode<T> | undefined = undefined;
  private tail: ListNode<T> | undefined = undefined;

  join(item: T): ListNode<T> {
    const node = new ListNode(item, this.tail);
    if (this.tail) this.tail.next = node;
    else this.head = node;
    this.tail = node;
    this.size += 1;
    return node;
  }

  /** Does nothing if the member has left already. */
  leave(node: ListNode<T> | undefined): void {
    if (node?.item === undefined) return;
    const { previous, next } = node;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.tail = previous;
    // `previous` stays, for a cursor that is here.
    node.item = node.next = undefined;
    this.size -= 1;
  }

  /** Drops the oldest members beyond `limit`. */
  trim(limit: number): void {
    while (this.size > limit) this.leave(this.head);
  }

  /**
   * Each call of the result gives the next member, or undefined until another joins. Members may join
   * and leave between the calls.
   */
  cursor(): () => T | undefined {
    let at: ListNode<T> | undefined;
    return () => {
      while (at && at.item === undefined) at = at.previous;
      const next = at ? at.next : this.head;
      at = next ?? at;
      return next?.item;
    };
  }

  /** Covers all that were members at its start and still are. It ends, however many join. */
  *[Symbol.iterator](): Iterator<T> {
    const next = this.cursor();
    for (let left = this.size; left > 0; left--) {
      const item = next();
      if (item === undefined) return;
      yield item;
    }
  }
}
