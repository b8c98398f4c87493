import { type Forecast, plainForecast } from '../protocol/forecast.js';
import { LIMITS } from '../protocol/limits.js';
import type { Report } from '../protocol/report.js';
import type { Context } from './converge/context.js';
import { readLivepatches } from './inspect/livepatches.js';
import { errorText } from './transport.js';

/** Answers the desired state's requests for forecasts, one at a time, beside the sync and the converger. */
export class Forecasts {
  private readonly done = new Map<string, Forecast>();
  private running = false;

  constructor(
    private readonly context: Context,
    private readonly onAnswer: () => void,
  ) {}

  private get asked(): NonNullable<Context['state']['desired']>['forecasts'] {
    return this.context.state.desired?.forecasts.slice(0, LIMITS.forecasts) ?? [];
  }

  /** Gives the answers so far, and starts on the next request. */
  refresh(): Report['forecasts'] {
    const { asked } = this;
    for (const id of this.done.keys()) if (!asked.some((request) => request.id === id)) this.done.delete(id);
    if (!this.running) void this.answerNext();
    return [...this.done].map(([id, forecast]) => ({ ...forecast, id }));
  }

  private async answerNext(): Promise<void> {
    const { host, state, forecast, signal } = this.context;
    const request = this.asked.find(({ id }) => !this.done.has(id));
    if (!request) return;
    this.running = true;
    const answer = await readLivepatches(host, state.boot.modules)
      .then(({ patches }) => forecast(request.patch, patches, request.replaceForeign))
      .catch((error: unknown) =>
        plainForecast('unknown', 'unreadable', `The kernel could not be read: ${errorText(error)}`),
      );
    this.done.set(request.id, answer);
    this.running = false;
    if (!signal.aborted) this.onAnswer();
  }
}
