/**
 * A subclass puts its private fields on the object that it is given, where nobody else can see them.
 * This replaces a WeakMap on the hot path: V8 keeps a WeakMap's values, and so a whole request, through a
 * minor collection. Each use has a class of its own, since shared code would make every access slow.
 */
export class Tag {
  constructor(object: object) {
    // biome-ignore lint/correctness/noConstructorReturn: the subclass's fields then go on it
    return object;
  }
}
