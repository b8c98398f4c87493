import { type Agent, type AgentOptions, startAgent } from '../agent.js';
import type { InProcessMachine } from '../host/in-process-machine.js';
import { HISTORY_ENTRIES } from '../state/state-writer.js';
import type { HistoryEntry } from '../state/state.js';

/** How long a crashed machine stays down. */
const REBOOT_MS = 1000;

export type NodeOptions = Omit<AgentOptions, 'host' | 'lastBootEndedCleanly'>;

/** An in-process machine and the agent on it, which is started again whenever the machine boots. */
export class SimulatedNode {
  readonly name: string;
  /** Null until it has enrolled. */
  id: string | null = null;
  /** Oldest first, across boots. */
  readonly history: HistoryEntry[] = [];
  /** Settles with the first answer to an enrolment, and never if the node is stopped for good before that. */
  readonly enrolled: Promise<string>;

  private agent: Agent | null = null;
  private complaint: string | null = null;
  private wanted = false;
  private down = false;
  private crashed = false;
  private rebooting: AbortController | null = null;
  /** Starts and stops take effect in the order in which they were asked for. */
  private changes: Promise<unknown> = Promise.resolve();
  private resolveEnrolled: (id: Promise<string>) => void = () => undefined;

  constructor(
    readonly machine: InProcessMachine,
    private readonly options: NodeOptions,
  ) {
    this.name = options.name;
    this.enrolled = new Promise((resolve) => (this.resolveEnrolled = resolve));
    machine.onCrash(() => this.crash());
    machine.onHang(() => this.hang());
  }

  /** What the node's health check finds, unless it was given a check of its own. */
  get healthy(): boolean {
    return this.complaint === null;
  }

  set healthy(healthy: boolean) {
    this.complaint = healthy ? null : 'The simulated health check failed.';
    this.look();
  }

  /** Has the agent look at the kernel now, after something was done to the kernel from outside. */
  look(): void {
    this.agent?.look();
  }

  start(): Promise<void> {
    this.wanted = true;
    return this.inTurn(async () => {
      if (this.down) this.boot();
      await this.startAgent();
    });
  }

  /** Stops the agent in good order. The kernel runs on. */
  stop(): Promise<void> {
    this.wanted = false;
    this.rebooting?.abort(null);
    return this.inTurn(() => this.stopAgent());
  }

  /** As SIGKILL to the agent. The kernel runs on. */
  kill(): void {
    this.wanted = false;
    this.killAgent();
  }

  /** A clean shutdown and a new boot. The agent comes back unless it had been stopped. */
  reboot(): Promise<void> {
    return this.inTurn(async () => {
      await this.stopAgent();
      this.boot();
      await this.startAgent();
    });
  }

  /** The machine dies without warning, and boots again by itself. */
  crash(): void {
    this.hang();
    const rebooting = (this.rebooting = new AbortController());
    void this.options.clock
      .sleep(REBOOT_MS, rebooting.signal)
      .then(() => (rebooting.signal.aborted ? undefined : this.reboot()));
  }

  private hang(): void {
    this.down = this.crashed = true;
    this.killAgent();
  }

  private boot(): void {
    this.rebooting?.abort(null);
    this.machine.reboot();
    this.down = false;
  }

  private inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.changes.then(change);
    this.changes = done.catch(() => undefined);
    return done;
  }

  private killAgent(): void {
    const { agent } = this;
    this.agent = null;
    agent?.kill();
  }

  private async stopAgent(): Promise<void> {
    const { agent } = this;
    this.agent = null;
    await agent?.stop();
  }

  private async startAgent(): Promise<void> {
    if (this.agent || !this.wanted) return;
    const lastBootEndedCleanly = !this.crashed;
    this.crashed = false;
    const agent = await startAgent({
      healthCheck: () => Promise.resolve(this.complaint),
      ...this.options,
      host: this.machine.host,
      lastBootEndedCleanly,
      onHistory: (entry) => {
        if (this.history.push(entry) > HISTORY_ENTRIES) this.history.shift();
        this.options.onHistory?.(entry);
      },
    });
    this.agent = agent;
    if (!this.wanted || this.down) this.killAgent();
    agent.enrolled.then(
      (id) => {
        this.id = id;
        this.resolveEnrolled(agent.enrolled);
      },
      () => this.agent === agent && this.resolveEnrolled(agent.enrolled),
    );
  }
}
