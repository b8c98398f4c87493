import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFile, mkdir, mkdtemp, readFile, realpath, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { installedTool, TOOL_PATH } from './installed.js';

const DRIVERS = ['virtio_pci', '9pnet_virtio', '9p', 'overlay', 'virtio_net'];
const COMMAND_TIMEOUT_MS = 240_000;
const CONSOLE_LINES = 30;

export interface GuestOptions {
  release: string;
  /** The one folder that the guest really writes to, and where its commands start. It outlives a boot. */
  dir: string;
  /** Makes this port of the host's loopback reachable as http://host:PORT. The guest has no other network. */
  forward?: number;
  /** Added to the kernel's command line. */
  append?: string;
  cpus?: number;
}

/** A Debian kernel under QEMU. It sees the host's files at their own paths, as they were when first read. */
export interface Guest {
  /** Runs a script in `bash -e` as root, and gives its output. It rejects unless the status is 0. */
  run(script: string, timeoutMs?: number): Promise<string>;
  /** Panics the kernel, and waits until the machine is off. */
  crash(): Promise<void>;
  /** Cuts the power. */
  stop(): Promise<void>;
}

const exec = promisify(execFile);

async function packInitrd({ release, dir }: GuestOptions, scratch: string): Promise<string> {
  const tree = join(scratch, 'tree');
  for (const folder of ['bin', 'modules', 'lower', 'rw', 'root'])
    await mkdir(join(tree, folder), { recursive: true });
  await copyFile(installedTool('busybox'), join(tree, 'bin/busybox'));
  const { stdout } = await exec(installedTool('modprobe'), [
    '-S',
    release,
    '--show-depends',
    '-a',
    ...DRIVERS,
  ]);
  const modules = new Set([...stdout.matchAll(/^insmod (\S+)/gm)].map(([, path]) => path!));
  for (const [index, path] of [...modules].entries()) {
    const plain = await exec(installedTool('xz'), ['-dcf', path], { encoding: 'buffer', maxBuffer: 2 ** 26 });
    await writeFile(join(tree, `modules/${100 + index}.ko`), plain.stdout);
  }
  await writeFile(join(tree, 'dir'), dir);
  await writeFile(join(tree, 'path'), `${dirname(process.execPath)}:${TOOL_PATH}`);
  await writeFile(join(tree, 'init'), await readFile(join(import.meta.dirname, 'guest-init.sh')), {
    mode: 0o755,
  });
  await exec('sh', ['-c', 'find . | "$0" --quiet -o -H newc >../initrd', installedTool('cpio')], {
    cwd: tree,
  });
  return join(scratch, 'initrd');
}

function qemuArguments(
  { release, dir, forward, append = '', cpus = 2 }: GuestOptions,
  initrd: string,
): string[] {
  const relay = `guestfwd=tcp:10.0.2.100:${forward}-cmd:${installedTool('socat')} - TCP:127.0.0.1:${forward}`;
  return [
    ['-accel', 'tcg', '-smp', String(cpus), '-m', '1024', '-nodefaults', '-display', 'none', '-no-reboot'],
    ['-kernel', `/boot/vmlinuz-${release}`, '-initrd', initrd],
    // On a loaded machine, the boot's check of the timer can miss its ticks and panic.
    ['-append', `console=ttyS0 quiet panic=-1 mitigations=off no_timer_check ${append}`.trim()],
    ['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
    ['-virtfs', `local,path=${dir},mount_tag=work,security_model=none`],
    ['-serial', `file:${dir}/console.log`, '-serial', 'stdio'],
    ['-nic', forward === undefined ? 'none' : `user,model=virtio-net-pci,restrict=on,${relay}`],
  ].flat();
}

export async function bootGuest(given: GuestOptions): Promise<Guest> {
  const program = installedTool('qemu-system-x86_64');
  const options = { ...given, dir: await realpath(given.dir) };
  const commands = join(options.dir, '.commands');
  await mkdir(commands, { recursive: true });
  const scratch = await mkdtemp(join(tmpdir(), 'klpfleet-initrd-'));
  const qemu = spawn(program, qemuArguments(options, await packInitrd(options, scratch)), {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const powerOff = () => qemu.kill('SIGKILL');
  process.once('exit', powerOff);
  qemu.stdin.on('error', () => undefined);
  const off = once(qemu, 'exit').finally(() => process.off('exit', powerOff));
  const replies = createInterface(qemu.stdout)[Symbol.asyncIterator]();

  async function statusOf(number: number, timeoutMs = COMMAND_TIMEOUT_MS): Promise<number> {
    const timer = setTimeout(powerOff, timeoutMs);
    try {
      for (let reply = await replies.next(); !reply.done; reply = await replies.next()) {
        const [, answered, status] = /done (\d+) (\d+)/.exec(reply.value) ?? [];
        if (answered === String(number)) return Number(status);
      }
    } finally {
      clearTimeout(timer);
    }
    const lines = (await readFile(join(options.dir, 'console.log'), 'utf8').catch(() => '')).split('\n');
    throw new Error(`The guest went down or hung. Its console:\n${lines.slice(-CONSOLE_LINES).join('\n')}`);
  }

  let sent = 0;
  let last: Promise<unknown> = Promise.resolve();
  function run(script: string, timeoutMs?: number): Promise<string> {
    const output = last.then(async () => {
      const number = ++sent;
      await writeFile(join(commands, String(number)), script);
      qemu.stdin.write(`${number}\n`);
      const status = await statusOf(number, timeoutMs);
      const text = await readFile(join(commands, `${number}.out`), 'utf8');
      if (status !== 0) throw new Error(`In the guest, \`${script}\` ended with status ${status}:\n${text}`);
      return text.trimEnd();
    });
    last = output.catch(() => undefined);
    return output;
  }

  await statusOf(0).finally(() => rm(scratch, { recursive: true, force: true }));
  return {
    run,
    async crash() {
      await run('echo c > /proc/sysrq-trigger').catch(() => undefined);
      await off;
    },
    async stop() {
      powerOff();
      await off;
    },
  };
}
