import type { VNode } from 'preact';
import { LIMITS } from '../../protocol/limits.js';
import type { Labels } from '../../protocol/text.js';
import { parseSelector } from '../../readers/selector.js';
import { useParameter } from '../state/address.js';
import { useQuery } from '../state/query.js';
import { Field, textOf } from './form.js';
import { Empty } from './layout.js';
import { Loaded } from './loaded.js';

/** The fields `patch` and `selector`, filled from the address at first. */
export function TargetFields(): VNode {
  const patches = useQuery('listPatches', { query: { limit: LIMITS.pageItems } }, ['events']);
  const chosen = useParameter('patch');
  const selector = useParameter('selector');
  return (
    <>
      <Loaded query={patches}>
        {({ items }) => {
          const names = items.filter(({ withdrawn }) => !withdrawn).map(({ name }) => name);
          if (names.length === 0) {
            return (
              <Empty title="There is no patch to use">
                <a href="/patches">Add a patch first</a>
              </Empty>
            );
          }
          return (
            <Field label="Patch">
              <select name="patch" required>
                <option value="">Choose a patch</option>
                {names.map((name) => (
                  <option key={name} value={name} selected={name === chosen}>
                    {name}
                  </option>
                ))}
              </select>
            </Field>
          );
        }}
      </Loaded>
      <Field label="Selector" hint="Labels that a node must have, such as role=web zone=eu-1.">
        <input name="selector" defaultValue={selector} placeholder="Every node" spellcheck={false} />
      </Field>
    </>
  );
}

export function targetOf(form: FormData): { patch: string; selector: Labels } {
  const patch = textOf(form, 'patch');
  if (patch === undefined) throw new Error('Choose a patch.');
  return { patch, selector: parseSelector(textOf(form, 'selector') ?? '') };
}
