/** What the person on the node has asked for, which no order overrides. */
export interface LocalControls {
  /** Why nothing may be loaded, or null. */
  loadsDisabled(): Promise<string | null>;
  /** The patches whose quarantine is to be lifted. Each request is given once. */
  takeLifts(): Promise<string[]>;
}
