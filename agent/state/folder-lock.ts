import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unlessMissing } from './durable-file.js';

const START_TIME_FIELD = 22;

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

/**
 * Tells a live process from an earlier one with its pid, and this folder from a copy of it. Null if there is
 * no such process.
 */
async function claimOf(pid: number, folder: string): Promise<string | null> {
  const { ino } = await stat(folder);
  if (!existsSync('/proc/self/stat')) return isAlive(pid) ? `${ino}` : null;
  const status = await readFile(`/proc/${pid}/stat`, 'utf8').catch(() => null);
  const fields = status?.slice(status.lastIndexOf(')') + 2).split(' ');
  if (!fields || fields[0] === 'Z') return null;
  const bootId = await unlessMissing(readFile('/proc/sys/kernel/random/boot_id', 'utf8'));
  return `${ino} ${bootId?.trim()} ${fields[START_TIME_FIELD - 3]}`;
}

async function claims(folder: string): Promise<{ pid: number; live: boolean }[]> {
  const files = ((await unlessMissing(readdir(folder))) ?? []).filter((file) => /^[1-9]\d*$/.test(file));
  return Promise.all(
    files.map(async (file) => {
      const pid = Number(file);
      const written = await unlessMissing(readFile(join(folder, file), 'utf8'));
      const current = await claimOf(pid, folder);
      return { pid, live: current !== null && written === current };
    }),
  );
}

export async function lockHolder(folder: string): Promise<number | null> {
  return (await claims(folder)).find(({ live }) => live)?.pid ?? null;
}

/**
 * Each contender writes its claim before it reads the others', so two can never both win, and the claim of
 * a killed process needs no repair. Gives the way to release the lock, or the pid that holds it.
 */
export async function takeLock(folder: string): Promise<(() => Promise<void>) | number> {
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const own = join(folder, String(process.pid));
  const release = (): Promise<void> => rm(own, { force: true });
  await writeFile(own, (await claimOf(process.pid, folder)) ?? '', { mode: 0o600 });
  const others = (await claims(folder)).filter(({ pid }) => pid !== process.pid);
  const holder = others.find(({ live }) => live);
  if (holder) {
    await release();
    return holder.pid;
  }
  await Promise.all(others.map(({ pid }) => rm(join(folder, String(pid)), { force: true })));
  return release;
}
