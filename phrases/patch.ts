import type { PatchState } from '../protocol/livepatch.js';
import type { Build } from '../protocol/patch.js';

export const FUNCTIONS_UNKNOWN = 'Its functions are not known until a node has loaded it.';
export const NO_BUILDS = 'It has no builds, so only simulated nodes can load it.';

export function stackingText(replace: boolean | null): string {
  return replace === null ? 'not stated in the file' : replace ? 'cumulative' : 'stacked';
}

/** sysfs shows a unique name at position 1, so that position goes unsaid. */
export function functionText({ name, sympos = 0 }: { name: string; sympos?: number | undefined }): string {
  return sympos > 1 ? `${name},${sympos}` : name;
}

export function systemStatesText(states: PatchState[] | null): string | null {
  return states?.map(({ id, version }) => `${id} (version ${version})`).join(', ') || null;
}

export function flawText({ release, arch, flaw }: Build): string {
  return `The build for ${release} on ${arch} is loaded on no more nodes. ${flaw}`;
}
