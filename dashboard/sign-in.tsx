import type { VNode } from 'preact';
import logo from './logo.svg';
import { Field, FormError, onSubmitted, textOf } from './parts/form.js';
import { useTitle } from './parts/layout.js';
import { useObservable } from './state/observable.js';
import { signIn, signOutReason } from './state/session.js';

export function SignIn(): VNode {
  useTitle('Sign in');
  const reason = useObservable(signOutReason);
  return (
    <main class="signed-out">
      <form class="card form" onSubmit={onSubmitted((form) => signIn(textOf(form, 'token') ?? ''))}>
        <img src={logo} alt="" width="40" height="40" />
        <h1>Sign in to klpfleet</h1>
        <Field label="API token" hint="It stays in this browser until you sign out.">
          <input name="token" type="password" required autofocus autocomplete="current-password" />
        </Field>
        <FormError error={reason} />
        <button class="primary">Sign in</button>
        <p class="muted">
          An admin can make you one with <code>klpfleet token create</code>.
        </p>
      </form>
    </main>
  );
}
