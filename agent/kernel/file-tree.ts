import { KernelError } from './kernel-error.js';

export interface File {
  read?: () => string;
  write?: (text: string) => void;
}

/** Its entries are made when they are asked for, so a kernel keeps no tree in memory. */
export interface Folder {
  names(): string[];
  entry(name: string): File | Folder | undefined;
}

export function isFolder(entry: File | Folder): entry is Folder {
  return 'names' in entry;
}

/** An entry that is false or gives undefined is absent. */
export function folder(entries: Record<string, false | (() => File | Folder | undefined)>): Folder {
  const entry = (name: string): File | Folder | undefined => {
    const make = Object.hasOwn(entries, name) && entries[name];
    return make ? make() : undefined;
  };
  return { entry, names: () => Object.keys(entries).filter(entry) };
}

export function textFile(read: () => string): () => File {
  return () => ({ read });
}

/** A file of one line. A flag reads as 0 or 1. */
export function valueFile(
  value: () => string | number | boolean,
  write?: (text: string) => void,
): () => File {
  const read = (): string => {
    const shown = value();
    return `${typeof shown === 'boolean' ? Number(shown) : shown}\n`;
  };
  return () => ({ read, write });
}

export function lines(rows: readonly string[]): string {
  return rows.map((row) => `${row}\n`).join('');
}

function lookUp(root: Folder, path: string): File | Folder {
  let at: File | Folder = root;
  for (const name of path.split('/')) {
    if (name === '') continue;
    if (!isFolder(at)) throw new KernelError('ENOTDIR', 'invalid', path);
    const next = at.entry(name);
    if (!next) throw new KernelError('ENOENT', 'not-found', path);
    at = next;
  }
  return at;
}

function open<Mode extends keyof File>(root: Folder, path: string, mode: Mode): NonNullable<File[Mode]> {
  const file = lookUp(root, path);
  if (isFolder(file)) throw new KernelError('EISDIR', 'invalid', path);
  const method = file[mode];
  if (!method) throw new KernelError('EACCES', 'invalid', path);
  return method;
}

export function listFolder(root: Folder, path: string): { name: string; directory: boolean }[] {
  const at = lookUp(root, path);
  if (!isFolder(at)) throw new KernelError('ENOTDIR', 'invalid', path);
  return at.names().flatMap((name) => {
    const entry = at.entry(name);
    return entry ? [{ name, directory: isFolder(entry) }] : [];
  });
}

export function readFile(root: Folder, path: string): string {
  return open(root, path, 'read')();
}

export function writeFile(root: Folder, path: string, text: string): void {
  open(root, path, 'write')(text);
}
