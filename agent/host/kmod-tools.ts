import { existsSync } from 'node:fs';
import { HostError } from './host.js';

/** The system's own folders, and never PATH: these programs run as root. The last is NixOS's. */
const TOOL_FOLDERS = ['/usr/sbin', '/sbin', '/usr/bin', '/bin', '/run/current-system/sw/bin'];

/** The tools give an errno only in words: kmod's own, the C library's, or BusyBox's. */
const ERRNO_WORDS: Readonly<Record<string, RegExp>> = {
  EINVAL: /Invalid (parameters|argument)/i,
  ENOEXEC: /Invalid module format|Exec format error/i,
  ENOENT: /Unknown symbol in module|not currently loaded|No such file/i,
  ESRCH: /wrong symbol version/i,
  EEXIST: /File exists/,
  EBUSY: /resource busy/i,
  EAGAIN: /is in use|temporarily unavailable/,
  EPERM: /Operation not permitted/,
  EACCES: /Permission denied/,
  EKEYREJECTED: /Key was rejected/,
  ENOKEY: /Required key not available/,
  EKEYEXPIRED: /Key has expired/,
  EKEYREVOKED: /Key has been revoked/,
  EBADMSG: /Bad message/,
  ENODEV: /No such device/,
  ENOMEM: /Cannot allocate memory|Out of memory/,
  ENOSYS: /Function not implemented/,
  EOPNOTSUPP: /not supported/,
};

export type KmodTool = 'insmod' | 'rmmod';

export function findKmodTool(tool: KmodTool): string | null {
  return TOOL_FOLDERS.map((folder) => `${folder}/${tool}`).find((path) => existsSync(path)) ?? null;
}

/** An error that has no name here keeps its words. */
export function errnoIn(complaint: string): string {
  const words = complaint.trim().split(/: |\n/).at(-1) ?? '';
  return Object.entries(ERRNO_WORDS).find(([, pattern]) => pattern.test(words))?.[0] ?? `"${words}"`;
}

/** Node has no call for finit_module or delete_module. No shell is involved. */
export function runKmodTool(tool: KmodTool, argument: string): Promise<void> {
  const what = `${tool} ${argument}`;
  const path = findKmodTool(tool);
  if (path === null) return Promise.reject(new HostError(`"${tool} is not installed"`, what));
  const { execFile } = process.getBuiltinModule('node:child_process');
  return new Promise((resolve, reject) => {
    execFile(path, [argument], { cwd: '/', env: { LC_ALL: 'C' } }, (error, _stdout, stderr) => {
      if (!error) resolve();
      // Without an exit status the kernel has not said no, and only a look at it can tell what happened.
      else reject(typeof error.code === 'number' ? new HostError(errnoIn(stderr), what) : error);
    });
  });
}
