import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readFileSync, statSync } from 'node:fs';
import { chmod, lchown, mkdir, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Account } from './binaries.js';
import { SYSTEM_PATH } from './lock.js';

const SUPERUSER = 'klpfleet';
export const POLL_MS = 20;
const NOBODY = 65534;
const ORPHAN_TIMEOUT_MS = 60_000;
const LOG_TAIL_LINES = 8;

/** PostgreSQL's files in a data folder, and who may touch them. */
export class Cluster {
  readonly path: string;
  readonly account: Account;
  private readonly logPath: string;
  private readonly passwordPath: string;

  constructor(folder: string) {
    this.path = join(folder, 'postgres');
    this.logPath = join(folder, 'postgres.log');
    this.passwordPath = join(folder, 'postgres-password');
    // PostgreSQL refuses to run as root. A cluster that another user made stays theirs.
    const owner = statSync(this.path, { throwIfNoEntry: false });
    this.account = process.getuid?.() === 0 ? { uid: owner?.uid || NOBODY, gid: owner?.gid || NOBODY } : {};
  }

  /** Tells this cluster's postmaster from any other, that of a copy of the folder included. */
  get name(): string {
    const { dev, ino } = statSync(this.path, { bigint: true });
    return `klpfleet-${dev}-${ino}-cluster`;
  }

  /** Makes the cluster if there is none, and clears what a crash left. */
  async prepare(bin: string, durable: boolean): Promise<void> {
    if (existsSync(this.logPath)) await rename(this.logPath, `${this.logPath}.old`);
    if (!existsSync(this.path)) await this.create(bin, durable);
    await this.stopOrphan();
    // A restored backup may have lost its owner and its mode.
    if (statSync(this.path).uid === 0) {
      for (const entry of await readdir(this.path, { recursive: true }))
        await this.hand(join(this.path, entry));
      await this.hand(this.path);
    }
    await chmod(this.path, 0o700);
  }

  async url(port: number): Promise<string> {
    const password = (await readFile(this.passwordPath, 'utf8')).trim();
    return `postgresql://${SUPERUSER}:${password}@127.0.0.1:${port}/postgres`;
  }

  /** The port of the newest start, which PostgreSQL notes with its other arguments. */
  async lastPort(): Promise<number | undefined> {
    const started = await readFile(join(this.path, 'postmaster.opts'), 'utf8').catch(() => '');
    return Number(/--port=(\d+)/.exec(started)?.[1]) || undefined;
  }

  /** Runs a PostgreSQL program on `data`, in a group of its own, so that Ctrl-C reaches only us. */
  run(program: string, args: string[], data = this.path): ChildProcess {
    const log = openSync(this.logPath, 'a', 0o600);
    const inherited = [openSync(data, 'r'), openSync(this.passwordPath, 'r')];
    // Through the open folder the account needs no right to the folders above it, such as /root.
    const reachable =
      spawnSync('/bin/sh', ['-c', 'cd "$0"', data], { ...this.account, cwd: '/' }).status === 0;
    const path = reachable ? data : '/proc/self/fd/3';
    try {
      return spawn(program, ['-D', path, ...args], {
        ...this.account,
        cwd: '/',
        env: { PATH: SYSTEM_PATH, LC_ALL: 'C', TZ: 'UTC' },
        detached: true,
        stdio: ['ignore', log, log, ...inherited],
      });
    } finally {
      for (const fd of [log, ...inherited]) closeSync(fd);
    }
  }

  /** What postmaster.pid says: its first line is the process, and its eighth the state. */
  async postmaster(): Promise<{ pid: number; ready: boolean }> {
    const lines = (await readFile(join(this.path, 'postmaster.pid'), 'utf8').catch(() => '')).split('\n');
    return { pid: Number(lines[0]), ready: lines[7]?.trim() === 'ready' };
  }

  logTail(): string {
    return readFileSync(this.logPath, 'utf8').trimEnd().split('\n').slice(-LOG_TAIL_LINES).join('\n');
  }

  private async hand(path: string): Promise<void> {
    const { uid, gid } = this.account;
    if (uid !== undefined && gid !== undefined) await lchown(path, uid, gid);
  }

  /** Under another name until it is whole, so that a kill cannot leave half a cluster. */
  private async create(bin: string, durable: boolean): Promise<void> {
    const builder = `${this.path}.new`;
    // An initdb whose parent was killed may still be writing there.
    await rm(builder, { recursive: true, force: true, maxRetries: 10 });
    await mkdir(builder, { mode: 0o700 });
    await writeFile(this.passwordPath, `${randomBytes(24).toString('hex')}\n`, { mode: 0o600, flush: true });
    await this.hand(builder);
    await this.hand(this.passwordPath);
    const args = [
      ...[`--username=${SUPERUSER}`, '--pwfile=/dev/fd/4', '--auth=scram-sha-256'],
      ...['--encoding=UTF8', '--locale=C', '--locale-provider=builtin', '--builtin-locale=C.UTF-8'],
      ...['--no-instructions', ...(durable ? [] : ['--no-sync'])],
    ];
    const [status] = (await once(this.run(join(bin, 'initdb'), args, builder), 'exit')) as [number | null];
    if (status !== 0) throw new Error(`PostgreSQL could not set up ${this.path}:\n${this.logTail()}`);
    await rename(builder, this.path);
  }

  /** We hold the folder's lock, so a postmaster on it has lost its owner. */
  private async stopOrphan(): Promise<void> {
    const { pid } = await this.postmaster();
    const { name } = this;
    const deadline = Date.now() + ORPHAN_TIMEOUT_MS;
    // The number may have gone to another process since, so it alone proves nothing.
    while (pid > 0 && commandLine(pid).includes(name)) {
      if (Date.now() > deadline) throw new Error(`An earlier PostgreSQL (process ${pid}) does not stop.`);
      try {
        process.kill(pid, 'SIGINT');
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
      }
      await sleep(POLL_MS);
    }
    await rm(join(this.path, 'postmaster.pid'), { force: true });
  }
}

function commandLine(pid: number): string {
  if (process.platform !== 'linux')
    return String(spawnSync('ps', ['-wwo', 'command=', '-p', `${pid}`]).stdout);
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
  } catch {
    return '';
  }
}
