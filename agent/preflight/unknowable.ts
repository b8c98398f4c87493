/** Something that a forecast depends on cannot be known. `topic` is the same on every node. */
export class Unknowable extends Error {
  constructor(
    readonly topic: string,
    reason: string,
  ) {
    super(reason);
    this.name = 'Unknowable';
  }
}
