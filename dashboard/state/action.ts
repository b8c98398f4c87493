import { useRef, useState } from 'preact/hooks';
import { errorText } from '../wording.js';
import { Observable } from './observable.js';
import { signOutIfRefused, useSession } from './session.js';

/** The outcome of the last action, for the corner of the page and for screen readers. */
export const notice = new Observable<{ text: string; failed: boolean } | null>(null);

export function announceFailure(consequence: string): (error: unknown) => void {
  return (error) => notice.set({ text: `${consequence} ${errorText(error)}`, failed: true });
}

export interface Action {
  busy: boolean;
  error: unknown;
  /** Does `work`, and announces the words that it returns. A second call meanwhile is dropped. */
  run(work: () => Promise<string | undefined>): void;
}

export function useAction(onError?: (error: unknown) => void): Action {
  const { feed } = useSession();
  const running = useRef(false);
  const [state, setState] = useState<Omit<Action, 'run'>>({ busy: false, error: null });

  async function run(work: () => Promise<string | undefined>): Promise<void> {
    if (running.current) return;
    running.current = true;
    setState({ busy: true, error: null });
    try {
      const text = await work();
      if (text) notice.set({ text, failed: false });
      setState({ busy: false, error: null });
    } catch (error) {
      if (signOutIfRefused(error)) return;
      setState({ busy: false, error });
      onError?.(error);
    }
    running.current = false;
    feed.refreshAll();
  }

  return { ...state, run: (work) => void run(work) };
}
