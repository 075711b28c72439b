/**
 * A subclass puts its private fields on the object that it is given, where nobody else can see them.
 * That is a WeakMap for the hot path: V8 keeps a real one's values through a minor collection, and with
 * them a whole request. Each use has a class of its own, since shared code would make every access slow.
 */
export class Tag {
  constructor(object: object) {
    // biome-ignore lint/correctness/noConstructorReturn: the subclass's fields then go on it
    return object;
  }
}
