import { spawnSync } from 'node:child_process';
import { closeSync, constants, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';

/** BSD's flag for open(2), which Node does not name. */
const O_EXLOCK = 0x20;

/** Where the system's own small tools are, whatever the caller's PATH. */
export const SYSTEM_PATH = `/usr/bin:/bin:${process.env.PATH ?? ''}`;

export class FolderInUse extends Error {}

function openLocked(path: string): number | null {
  const flags = constants.O_RDWR | constants.O_CREAT;
  if (process.platform === 'darwin') {
    try {
      return openSync(path, flags | O_EXLOCK | constants.O_NONBLOCK, 0o600);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return null;
      throw error;
    }
  }
  // Node has no flock(2). A lock belongs to the open file, so one that flock(1) takes on ours outlives it.
  const fd = openSync(path, flags, 0o600);
  const { status, error } = spawnSync('flock', ['-n', '3'], {
    stdio: ['ignore', 'ignore', 'ignore', fd],
    env: { PATH: SYSTEM_PATH },
  });
  if (status === 0) return fd;
  closeSync(fd);
  if (status === 1) return null;
  throw new Error(`Cannot lock ${path} with flock(1): ${error?.message ?? `status ${status}`}.`);
}

/** Keeps other processes off `folder` until the result is called. The kernel frees it if we are killed. */
export function lockFolder(folder: string): () => void {
  const path = join(folder, 'lock');
  const fd = openLocked(path);
  if (fd === null) {
    throw new FolderInUse(
      `${folder} is already in use by another klpfleet (process ${readFileSync(path, 'utf8').trim()}). ` +
        'Stop that one, or choose another folder with --data.',
    );
  }
  ftruncateSync(fd);
  writeSync(fd, `${process.pid}\n`);
  return () => closeSync(fd);
}
