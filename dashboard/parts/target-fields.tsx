import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { LIMITS } from '../../protocol/limits.js';
import type { Labels } from '../../protocol/text.js';
import { parseSelector } from '../../readers/selector.js';
import { TextError } from '../../readers/text-error.js';
import { useParameter } from '../state/address.js';
import { useQuery } from '../state/query.js';
import { TYPING_PAUSE_MS } from './filter.js';
import { Field, textOf } from './form.js';
import { Empty } from './layout.js';
import { Loaded } from './loaded.js';
import { MatchCount, WHERE_EXAMPLE, whereProblem } from './match-count.js';

interface Typed {
  selector: string | undefined;
  where: string | undefined;
}

/** The count of the nodes that match what is typed, or what is wrong with it. */
function Matches({ selector = '', where }: Typed): VNode {
  const problem = whereProblem(where);
  if (problem) return <>{problem}</>;
  try {
    const label = Object.entries(parseSelector(selector)).map((pair) => pair.join('='));
    return <MatchCount filter={{ label, where }} />;
  } catch (error) {
    if (!(error instanceof TextError)) throw error;
    return <>Selector: {error.message}</>;
  }
}

/** The fields `patch`, `selector` and `where`, filled from the address at first. */
export function TargetFields(): VNode {
  const patches = useQuery('listPatches', { query: { limit: LIMITS.pageItems } }, ['events']);
  const chosen = useParameter('patch');
  const selector = useParameter('selector');
  const where = useParameter('where');
  const [typed, setTyped] = useState<Typed>({ selector, where });
  const timer = useRef<number | undefined>(undefined);

  function recount({ currentTarget }: { currentTarget: HTMLInputElement }): void {
    const form = new FormData(currentTarget.form ?? undefined);
    const next = { selector: textOf(form, 'selector'), where: textOf(form, 'where') };
    clearTimeout(timer.current);
    timer.current = setTimeout(() => setTyped(next), TYPING_PAUSE_MS);
  }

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
        <input
          name="selector"
          defaultValue={selector}
          placeholder="Any labels"
          spellcheck={false}
          onInput={recount}
        />
      </Field>
      <Field label="Where" hint={`What else it must meet, such as ${WHERE_EXAMPLE}.`}>
        <input name="where" defaultValue={where} spellcheck={false} onInput={recount} />
      </Field>
      <p aria-live="polite">
        <Matches {...typed} />
      </p>
    </>
  );
}

export function targetOf(form: FormData): { patch: string; selector: Labels; where: string | undefined } {
  const patch = textOf(form, 'patch');
  if (patch === undefined) throw new Error('Choose a patch.');
  return { patch, selector: parseSelector(textOf(form, 'selector') ?? ''), where: textOf(form, 'where') };
}
