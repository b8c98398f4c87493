import type { FunctionRef } from '../../protocol/catalogue.js';
import { call, hold, PATCH_POINT, wait, type Sleep, type Step } from './code.js';
import type { Kernel } from './kernel.js';
import type { Random, Range } from './random.js';
import type { Round, TaskDefinition, Workload } from './task.js';

const core = (name: string, path?: Round): Step => call(`vmlinux:${name}`, path);

const POLL = [core('do_epoll_wait')];
const LOCK = [core('do_futex')];
const RECEIVE = [core('__sys_recvfrom')];
const SEND = [core('__sys_sendto')];
const READ_PIPE = [core('ksys_read', [core('vfs_read', [core('pipe_read')])])];
const READ_PROC = [core('ksys_read', [core('vfs_read', [core('seq_read_iter')])])];
const COMMIT = [core('ksys_write'), core('do_fsync')];

function user(comm: string, userMs: Range, ...rounds: Round[]): TaskDefinition {
  return { comm, kind: 'user', workload: { rounds, userMs } };
}

/** It sleeps in its main loop for longer than a retry, so of two stack checks one finds it there. */
function kthread(comm: string, work: Step): TaskDefinition {
  return { comm, kind: 'kthread', workload: { rounds: [[wait('interruptible', 2000, 5000), work]] } };
}

/** An idle task is on its CPU or preempted, and passes a patch point at every turn of its loop. */
const IDLE: Workload = {
  rounds: [[wait('running', 20, 200), PATCH_POINT, wait('uninterruptible', 200, 700), PATCH_POINT]],
};
const WORKER: Workload = {
  rounds: [[wait('interruptible', 300, 900), PATCH_POINT, core('process_one_work')]],
};
const DATABASE = user('mysqld', [0.2, 3], LOCK, RECEIVE, COMMIT, [core('ksys_read')]);

/** Every task here switches within a second by itself, or at the first or second stack check. */
const DEFAULT_TASKS: readonly TaskDefinition[] = [
  { comm: 'swapper/0', kind: 'idle', workload: IDLE },
  { comm: 'swapper/1', kind: 'idle', workload: IDLE },
  user('systemd', [0.1, 1], POLL, POLL, READ_PROC, [core('do_sys_openat2')]),
  { comm: 'kworker/0:1', kind: 'kthread', workload: WORKER },
  kthread('kswapd0', core('balance_pgdat')),
  kthread('jbd2/vda1-8', call('jbd2:jbd2_journal_commit_transaction')),
  user('sshd', [0.1, 1], POLL, READ_PIPE),
  user('nginx', [0.1, 2], POLL, RECEIVE, SEND),
  user('java', [20, 120], LOCK),
];

export function spawnDefaultTasks({ scheduler }: Kernel): void {
  for (const definition of DEFAULT_TASKS) scheduler.spawn(definition);
  const leader = scheduler.spawn(DATABASE);
  scheduler.spawn({ ...DATABASE, leader });
}

const DOZE = [wait('interruptible', 300, 900)];

/** Calls one function and stays in it until it is released. Then it repeats `afterwards`. */
export function parkedIn(ref: FunctionRef, sleep: Sleep, afterwards: Round = DOZE): Workload {
  return { first: [call(ref, [hold(sleep)])], rounds: [afterwards] };
}

const BUSY_TASKS: Range = [10, 40];
const BUSY_FUNCTIONS = ['vfs_read', 'vfs_write', 'tcp_sendmsg', 'tcp_recvmsg', 'submit_bio', 'do_futex'];
const STUCK_SHARE = 0.01;
const FORKING_SHARE = 0.1;
const KTHREAD_SHARE = 0.3;

/** Spread evenly over the orders of magnitude. */
function someTime(random: Random, leastMs: number, mostMs: number): Range {
  const typicalMs = leastMs * (mostMs / leastMs) ** random.fraction();
  return [typicalMs / 2, typicalMs * 1.5];
}

function busyTask(random: Random, index: number): TaskDefinition {
  const kind = random.fraction() < KTHREAD_SHARE ? 'kthread' : 'user';
  const sleep = random.pick<Sleep>(['interruptible', 'uninterruptible']);
  // Most visits are short, some last many seconds, and a few never end.
  const stayMs = random.pick([20, 20, 20, 20, 500, 500, 500, 30_000]);
  const stay = random.fraction() < STUCK_SHARE ? hold(sleep) : wait(sleep, ...someTime(random, 1, stayMs));
  const visit = core(random.pick(BUSY_FUNCTIONS), [stay]);
  const round = [wait('interruptible', ...someTime(random, 1, 5000)), visit];
  if (kind === 'user' && random.fraction() < FORKING_SHARE) {
    round.push({ op: 'fork', workload: { first: [core('ksys_read')], rounds: [] } });
  }
  const comm = `${kind === 'user' ? 'load' : 'kload'}/${index}`;
  return { comm, kind, workload: { rounds: [round], userMs: someTime(random, 0.1, 50) } };
}

/** Tasks with random habits, drawn from the kernel's seed. Unlike the default ones, they may stall a patch. */
export function spawnBusyTasks({ scheduler, random }: Kernel): void {
  const count = Math.round(random.within(BUSY_TASKS));
  for (let index = 0; index < count; index++) scheduler.spawn(busyTask(random, index));
}
