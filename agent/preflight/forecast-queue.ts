import type { FailureCode } from '../../protocol/cause.js';
import type { Desired } from '../../protocol/desired.js';
import { Forecast, plainForecast } from '../../protocol/forecast.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Report } from '../../protocol/report.js';
import type { Context } from '../converge/context.js';
import { isBuildOf, obstacleTo } from '../converge/plan.js';
import { readLivepatches } from '../inspect/livepatches.js';
import { errorText } from '../runtime/log.js';

/** The refusals that are the agent's own, which a look at the kernel does not show, and their causes. */
const OWN_REFUSALS: Partial<Record<FailureCode, string>> = {
  'loads-disabled': 'loads are disabled',
  withdrawn: 'withdrawn',
  quarantined: 'quarantined',
  'needs-reboot': 'needs a reboot',
  'pinned-module': 'needs a reboot',
  'untrusted-build': 'no trusted signature',
};

async function forecastFor(context: Context, request: Desired['forecasts'][number]): Promise<Forecast> {
  const { host, state, controls, images } = context;
  const { patch, replaceForeign } = request;
  const loadsDisabled = await controls.loadsDisabled();
  const situation = { host, state, loadsDisabled, ...(await readLivepatches(host, state.boot.modules)) };
  if (!situation.patches.some((loaded) => isBuildOf(host, loaded, patch))) {
    const refusal = obstacleTo(situation, request, patch) ?? images.refusal(patch);
    const cause = refusal && OWN_REFUSALS[refusal.code];
    if (cause) return Forecast.parse(plainForecast('reject', cause, refusal.message));
  }
  return context.forecast(patch, situation.patches, replaceForeign);
}

/** Answers the desired state's requests for forecasts, one at a time, beside the sync and the converger. */
export class ForecastQueue {
  private readonly done = new Map<string, Forecast>();
  private running = false;

  constructor(
    private readonly context: Context,
    private readonly onAnswer: () => void,
  ) {}

  private get asked(): Desired['forecasts'] {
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
    const { signal } = this.context;
    const request = this.asked.find(({ id }) => !this.done.has(id));
    if (!request) return;
    this.running = true;
    const answer = await forecastFor(this.context, request).catch((error: unknown) =>
      plainForecast('unknown', 'unreadable', `The kernel could not be read: ${errorText(error)}`),
    );
    this.done.set(request.id, answer);
    this.running = false;
    if (!signal.aborted) this.onAnswer();
  }
}
