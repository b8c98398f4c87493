import type { CataloguePatch } from '../../protocol/catalogue.js';
import type { CallbackContext, Callbacks, PatchDefinition } from './patch.js';

/** Makes a module of a patch as catalogues and the API describe it. Each of its callbacks logs one line. */
export function describedPatch(
  module: string,
  { replace, states, objects }: CataloguePatch,
): PatchDefinition {
  return {
    module,
    replace,
    states,
    objects: objects.map(({ name, funcs, relocations, callbacks, prePatchError }) => ({
      name,
      funcs,
      relocations,
      callbacks: callbacks ? loggingCallbacks(module, name, prePatchError) : undefined,
    })),
  };
}

function loggingCallbacks(module: string, object: string, prePatchError: string | undefined): Callbacks {
  const say = ({ log }: CallbackContext, hook: string): void =>
    log.print('info', `callback: ${module} ${hook} ${object}`);
  return {
    prePatch: (context) => {
      say(context, 'pre_patch');
      return prePatchError;
    },
    postPatch: (context) => say(context, 'post_patch'),
    preUnpatch: (context) => say(context, 'pre_unpatch'),
    postUnpatch: (context) => say(context, 'post_unpatch'),
  };
}
