import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, rm } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Binaries, usableBinaries } from './binaries.js';
import { Cluster, POLL_MS } from './cluster.js';
import { lockFolder, SYSTEM_PATH } from './lock.js';

const START_ATTEMPTS = 20;
const START_RETRY_MS = 250;
/** Long enough to replay the log after a crash. */
const START_TIMEOUT_MS = 300_000;
const STOP_TIMEOUT_MS = 20_000;
/** Someone took the port first, or the children of a killed postmaster have not all left yet. */
const PASSING_FAILURE = /could not create any TCP\/IP sockets|shared memory block .* is still in use/;

export interface EmbeddedPostgresOptions {
  /** Holds the cluster, its password and its log. Made if it is missing. */
  folder: string;
  /** The last one, or else a free one, unless given. */
  port?: number;
  /** False trades safety in a power cut for speed, for data that will be thrown away. */
  durable?: boolean;
}

export interface EmbeddedPostgres {
  url: string;
  port: number;
  /** Resolves if PostgreSQL ends without being asked to. */
  failed: Promise<Error>;
  stop(): Promise<void>;
}

/** A loopback port that was free a moment ago. */
export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

function running(child: ChildProcess): boolean {
  return child.exitCode === null && child.signalCode === null;
}

/** If we are killed, the pipe closes, and this shell stops the postmaster and removes the copied binaries. */
function watchOver(postmaster: ChildProcess, { copy }: Binaries): Promise<unknown> {
  const script = 'read -r _ || { kill -INT "$1"; [ -z "$2" ] || rm -rf "$2"; }';
  const shell = spawn('/bin/sh', ['-c', script, 'klpfleet-watchdog', `${postmaster.pid}`, copy ?? ''], {
    cwd: '/',
    env: { PATH: SYSTEM_PATH },
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  shell.stdin.on('error', () => {}); // Someone killed the shell; the next start stops an orphan anyway.
  postmaster.once('exit', () => shell.stdin.end('\n'));
  return once(shell, 'exit');
}

interface Postmaster {
  child: ChildProcess;
  port: number;
  gone: Promise<unknown>;
}

async function launch(
  cluster: Cluster,
  binaries: Binaries,
  { port: fixedPort, durable = true }: EmbeddedPostgresOptions,
): Promise<Postmaster> {
  for (let attempt = 1; ; attempt++) {
    // The same port as before if possible, so that other processes on this folder find it again.
    const port = fixedPort ?? (attempt === 1 ? await cluster.lastPort() : undefined) ?? (await freePort());
    const settings = {
      cluster_name: cluster.name,
      listen_addresses: '127.0.0.1',
      port,
      unix_socket_directories: '',
      max_connections: 300,
      shared_buffers: '256MB',
      fsync: durable,
      // Compiling a query takes longer than any of ours runs.
      jit: false,
      log_checkpoints: false,
    };
    const args = Object.entries(settings).map(([name, value]) => `--${name}=${value}`);
    const child = cluster.run(join(binaries.bin, 'postgres'), args);
    await once(child, 'spawn');
    const gone = Promise.all([once(child, 'exit'), watchOver(child, binaries)]);
    for (const deadline = Date.now() + START_TIMEOUT_MS; running(child); await sleep(POLL_MS)) {
      if ((await cluster.postmaster()).ready) return { child, port, gone };
      if (Date.now() > deadline) child.kill('SIGQUIT');
    }
    await gone;
    if (attempt === START_ATTEMPTS || !PASSING_FAILURE.test(cluster.logTail())) {
      throw new Error(`PostgreSQL did not start in ${cluster.path}:\n${cluster.logTail()}`);
    }
    await sleep(START_RETRY_MS);
  }
}

/** Starts a private PostgreSQL on loopback. A second one on the same folder is refused. */
export async function startEmbeddedPostgres(options: EmbeddedPostgresOptions): Promise<EmbeddedPostgres> {
  const folder = resolve(options.folder);
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const unlock = lockFolder(folder);
  let binaries: Binaries | undefined;

  async function release(): Promise<void> {
    if (binaries?.copy) await rm(binaries.copy, { recursive: true, force: true });
    unlock();
  }

  try {
    const cluster = new Cluster(folder);
    binaries = await usableBinaries(cluster.account);
    await cluster.prepare(binaries.bin, options.durable ?? true);
    const { child, port, gone } = await launch(cluster, binaries, options);
    let stopped: Promise<void> | undefined;

    async function stop(): Promise<void> {
      // SIGINT is PostgreSQL's fast shutdown. After SIGQUIT it recovers from its log at the next start.
      child.kill('SIGINT');
      const impatience = setTimeout(() => child.kill('SIGQUIT'), STOP_TIMEOUT_MS);
      await gone;
      clearTimeout(impatience);
      await release();
    }

    return {
      url: await cluster.url(port),
      port,
      failed: new Promise((settle) => {
        child.once('exit', () => {
          if (!stopped) settle(new Error(`The embedded PostgreSQL ended:\n${cluster.logTail()}`));
        });
      }),
      stop: () => (stopped ??= stop()),
    };
  } catch (error) {
    await release();
    throw error;
  }
}

/** The URL of the PostgreSQL that another process runs on `folder`, or null while it is not ready. */
export async function runningPostgresUrl(folder: string): Promise<string | null> {
  const cluster = new Cluster(resolve(folder));
  const port = (await cluster.postmaster()).ready ? await cluster.lastPort() : undefined;
  return port === undefined ? null : cluster.url(port);
}
