import { cloneElement, type ComponentChildren, type VNode } from 'preact';
import { useId } from 'preact/hooks';
import { LIMITS } from '../../protocol/limits.js';
import { Refusal } from '../../protocol/problem.js';
import { errorText } from '../wording.js';
import { Callout } from './layout.js';

/** `children` is the one control that it labels. */
export function Field({ label, hint, children }: { label: string; hint?: string; children: VNode }): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {cloneElement(children, { id, 'aria-describedby': hint && `${id}-hint` })}
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

export function Check(props: { name: string; checked?: boolean; children: ComponentChildren }): VNode {
  return (
    <label class="check">
      <input type="checkbox" name={props.name} defaultChecked={props.checked} />
      <span>{props.children}</span>
    </label>
  );
}

export function FormError({ error }: { error: unknown }): VNode | null {
  if (!error) return null;
  const text = errorText(error);
  const fields = error instanceof Refusal ? (error.errors ?? []) : [];
  return (
    <div role="alert">
      <Callout tone="bad" title={text}>
        {fields
          .filter(({ field, message }) => !text.includes(field) || !text.includes(message))
          .map(({ field, message }) => (
            <div>
              <code>{field}</code>: {message}
            </div>
          ))}
      </Callout>
    </div>
  );
}

/** A field's text, or undefined if it is blank. */
export function textOf(form: FormData, name: string): string | undefined {
  const value = form.get(name);
  return (typeof value === 'string' && value.trim()) || undefined;
}

export function onSubmitted(handle: (form: FormData) => void): (event: Event) => void {
  return (event) => {
    event.preventDefault();
    handle(new FormData(event.currentTarget as HTMLFormElement));
  };
}

/** The name goes into a path, where one made of dots alone would lead elsewhere. */
export function NameField(): VNode {
  return (
    <Field label="Name" hint="Letters, digits, dots, underscores and hyphens.">
      <input
        name="name"
        required
        pattern="(?!\.+$)[\w.\-]+"
        maxLength={LIMITS.nameLength}
        autocomplete="off"
      />
    </Field>
  );
}
