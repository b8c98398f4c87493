import { describe, expect, it } from 'vitest';
import { startFleet } from '../../agent/fleet/fleet.js';
import { ServerRefusal } from '../../agent/uplink/transport.js';
import { FleetFile } from '../../protocol/fleet-file.js';
import { VirtualClock } from '../support/virtual-clock.js';
import { MINUTE, patch, rig, ScriptedServer } from './rig.js';

const FILE = FleetFile.parse({
  groups: [{ count: 9 }, { count: 3, name: 'db', labels: { role: 'db' }, panicOn: ['a'] }],
});

async function rollOut(seed: number) {
  const clock = new VirtualClock();
  const servers = new Map<string, ScriptedServer>();
  const transport = (name: string) => servers.set(name, new ScriptedServer(clock)).get(name)!;
  const fleet = startFleet({ joinToken: 'join', fleet: FILE, seed, clock, transport });
  await fleet.enrolled;
  const terms = {
    transitionTimeoutMs: MINUTE,
    onStall: 'reverse',
    retries: 0,
    replaceForeign: false,
    preflight: true,
    rollback: false,
  } as const;
  const { release, arch } = FILE.groups[0]!;
  for (const server of servers.values())
    server.change({ order: { id: 1, mode: 'run', release, arch, patches: [patch('a')], ...terms } });
  await clock.advance(MINUTE);
  await fleet.stop();
  return { clock, servers, histories: fleet.nodes.map(({ history }) => history) };
}

describe('a fleet on a virtual clock', () => {
  it('names and labels its nodes, crashes those that are told to, and leaves no timer', async () => {
    const { servers, clock } = await rollOut(1);
    expect(servers.get('sim-09')!.report.order!.state).toBe('converged');
    expect(servers.get('db-01')!.enrolments).toMatchObject([
      { labels: { role: 'db' }, kernel: 'in-process' },
    ]);
    expect(servers.get('db-03')!.report.order!.failure!.code).toBe('quarantined');
    expect(clock.sleeping).toBe(0);
  });

  it('replays from its seed', async () => {
    const { histories } = await rollOut(7);
    expect((await rollOut(7)).histories).toEqual(histories);
    expect((await rollOut(8)).histories).not.toEqual(histories);
  });

  it('enrols a bounded number at once, and says when it is refused', async () => {
    const clock = new VirtualClock();
    let [open, most] = [0, 0];
    const transport: any = {
      async enrol() {
        most = Math.max(most, ++open);
        await clock.sleep(100);
        open--;
        throw new ServerRefusal(401, 'the token has expired');
      },
    };
    const fleet = startFleet({
      joinToken: 'old',
      fleet: FILE,
      seed: 1,
      clock,
      transport,
      enrolmentsAtOnce: 5,
    });
    await clock.advance(1000);
    await expect(fleet.enrolled).rejects.toThrow('the token has expired');
    await fleet.stop();
    expect(most).toBe(5);
  });
});

describe('a forecast', () => {
  const BLOCKED = { tasks: [{ comm: 'jbd2', kind: 'kthread', in: 'vmlinux:vfs_write' }] };

  it('is answered while it is asked for, and loads nothing', async () => {
    const { server, until, events } = await rig(BLOCKED);
    const forecasts = [patch('a'), patch('b', ['vfs_read'])].map((asked) => ({
      id: crypto.randomUUID(),
      patch: asked,
      replaceForeign: false,
    }));
    server.change({ forecasts });
    await until(() => server.report.forecasts.length === 2);
    expect(server.report.forecasts).toMatchObject([
      { id: forecasts[0]!.id, verdict: 'stall' },
      { verdict: 'ready' },
    ]);
    server.change({ forecasts: [] });
    await until(() => server.report.forecasts.length === 0);
    expect(events()).toEqual([]);
  });

  it('of a stall fails an order that asks for one, with its reason and no load', async () => {
    const { run, server, events } = await rig(BLOCKED);
    expect(await run([patch('a')], { preflight: true })).toBe('forecast');
    expect(server.report.order!.failure!.message).toContain('jbd2');
    expect(events()).toEqual([]);
  });
});
