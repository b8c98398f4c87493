import { randomUUID } from 'node:crypto';
import { onTestFinished, expect } from 'vitest';
import { seededRandomness } from '../../agent/fleet/fleet.js';
import { type NodeOptions, SimulatedNode } from '../../agent/fleet/simulated-node.js';
import type { Host } from '../../agent/host/host.js';
import { InProcessMachine } from '../../agent/host/in-process-machine.js';
import { readLivepatches } from '../../agent/inspect/livepatches.js';
import { InMemoryStateStore } from '../../agent/state/state.js';
import type { Transport } from '../../agent/uplink/transport.js';
import { Desired, type DesiredPatch, type Order } from '../../protocol/desired.js';
import { MachineSpec } from '../../protocol/fleet-file.js';
import { patchesInForce, type Report } from '../../protocol/report.js';
import { EnrolRequest, type SyncAnswer, SyncRequest } from '../../protocol/sync.js';
import { VirtualClock } from '../support/virtual-clock.js';

export const MINUTE = 60_000;

/** `funcs` are `OBJECT:NAME`, or names in vmlinux. */
export function patch(name: string, funcs = ['vfs_write'], more: Partial<DesiredPatch> = {}): DesiredPatch {
  const objects = new Map<string, { name: string }[]>();
  for (const func of funcs) {
    const [object, symbol] = func.includes(':') ? func.split(':') : ['vmlinux', func];
    objects.set(object!, [...(objects.get(object!) ?? []), { name: symbol! }]);
  }
  const listed = [...objects].map(([object, list]) => ({ name: object, funcs: list }));
  return { name, module: name, replace: true, objects: listed, states: [], build: null, ...more };
}

/** The far end of one node's transport, driven by the test. It checks every request against the protocol. */
export class ScriptedServer implements Transport {
  readonly requests: SyncRequest[] = [];
  readonly enrolments: EnrolRequest[] = [];
  readonly reports: Report[] = [];
  desired: Desired = { generation: 0, order: null, withdrawn: [], action: null, forecasts: [] };
  watched = false;
  /** Answers, or throws, in the server's place. */
  intercept: (request: SyncRequest | EnrolRequest) => SyncAnswer | undefined = () => undefined;
  private news = new AbortController();

  constructor(private readonly clock: VirtualClock) {}

  get report(): Report {
    return this.reports.at(-1)!;
  }

  change(change: Partial<Desired>): void {
    this.desired = Desired.parse({ ...this.desired, generation: this.desired.generation + 1, ...change });
    this.answerHeldPoll();
  }

  answerHeldPoll(): void {
    this.news.abort();
    this.news = new AbortController();
  }

  goAway(error = new Error('no route to host')): void {
    this.intercept = () => {
      throw error;
    };
    this.answerHeldPoll();
  }

  comeBack(): void {
    this.intercept = () => undefined;
  }

  async enrol(_token: string, request: EnrolRequest) {
    this.enrolments.push(EnrolRequest.parse(request));
    this.intercept(request);
    this.reports.push(request.report);
    return { id: randomUUID(), credential: 'secret' };
  }

  async sync(_credential: string, sent: SyncRequest, signal: AbortSignal): Promise<SyncAnswer> {
    const request = SyncRequest.parse(sent);
    this.requests.push(request);
    const instead = this.intercept(request);
    if (instead) return instead;
    if (request.report) this.reports.push(request.report);
    const held = request.waitMs > 0 && request.generation >= this.desired.generation;
    if (held) await this.clock.sleep(request.waitMs, AbortSignal.any([signal, this.news.signal]));
    signal.throwIfAborted();
    const desired = this.desired.generation > request.generation ? this.desired : undefined;
    return { status: 'ok', nextMs: held ? 0 : 5000, watched: this.watched, desired };
  }

  download(): never {
    throw new Error('an in-process node downloads nothing');
  }
}

type HostChange = (host: Host) => Partial<Host>;

/** One agent on an in-process kernel and a virtual clock. `alter` stages what that kernel cannot. */
export async function rig(spec: object = {}, options: Partial<NodeOptions> & { alter?: HostChange } = {}) {
  const clock = new VirtualClock();
  const server = new ScriptedServer(clock);
  const machineSpec = MachineSpec.parse({ workload: 'none', ...spec });
  const machine = new (class extends InProcessMachine {
    override get host(): Host {
      return Object.assign(Object.create(super.host), options.alter?.(super.host));
    }
  })({ spec: machineSpec, seed: 1, clock });
  const store = options.store ?? new InMemoryStateStore();
  const random = seededRandomness(1);
  const base = { name: 'node', labels: {}, joinToken: 'join', clock, random, store, transport: server };
  const node = new SimulatedNode(machine, { ...base, ...options });
  onTestFinished(() => node.kill());
  await node.start();
  await clock.advance(1);
  let orders = 0;

  async function until(condition: () => unknown, limitMs = 10 * MINUTE) {
    const held = await clock.runUntil(() => Boolean(condition()), limitMs);
    expect(held, `${condition} with ${JSON.stringify(server.report?.order)}`).toBe(true);
  }

  function order(patches: DesiredPatch[], more: Partial<Order> = {}) {
    const terms = {
      transitionTimeoutMs: MINUTE,
      onStall: 'reverse',
      retries: 0,
      replaceForeign: false,
      rollback: false,
    } as const;
    const { release, arch } = machine.host;
    server.change({
      order: { id: ++orders, mode: 'run', release, arch, preflight: false, patches, ...terms, ...more },
    });
  }

  async function outcome() {
    await until(
      () => server.report.order?.id === orders && /converged|failed/.test(server.report.order.state),
    );
    return server.report.order!.failure?.code ?? 'converged';
  }

  return {
    clock,
    server,
    machine,
    node,
    store,
    until,
    order,
    outcome,
    run: (patches: DesiredPatch[], more: Partial<Order> = {}) => (order(patches, more), outcome()),
    setMode: (mode: Order['mode']) => server.change({ order: { ...server.desired.order!, mode } }),
    inForce: () => patchesInForce(server.report.patches),
    /** What the kernel itself shows, whatever has been reported. */
    enabled: async () =>
      (await readLivepatches(machine.host, [])).patches.flatMap((p) => (p.enabled ? p.module : [])),
    patchModules: () => [...machine.kernel.patchModules.keys()],
    events: () => node.history.map(({ event, patch }) => `${event} ${patch}`),
    stalled: () => until(() => server.report.transition?.stalled),
    async act(kind: string) {
      const { bootId, transition } = server.report;
      const action = {
        id: randomUUID(),
        kind,
        bootId,
        module: transition!.module,
        direction: transition!.direction,
      };
      server.change({ action });
      await until(() => server.report.action?.id === action.id);
      return server.report.action!;
    },
  };
}
