import { readFileSync } from 'node:fs';
import { join } from 'node:path';

export function fixturePath(name: string): string {
  return join(import.meta.dirname, 'fixtures', name);
}

export function fixture(name: string): Buffer {
  return readFileSync(fixturePath(name));
}

/** A fixture with one string changed to another of the same length. */
export function edited(name: string, from: string, to: string): Buffer {
  const text = fixture(name).toString('latin1');
  if (!text.includes(from) || from.length !== to.length) throw new Error(`cannot put "${to}" for "${from}"`);
  return Buffer.from(text.replaceAll(from, to), 'latin1');
}

/** What fixtures/source/lp_sample.c declares. */
export const SAMPLE_TABLES = {
  replace: true,
  objects: [
    { name: 'vmlinux', funcs: [{ name: 'cmdline_proc_show' }] },
    { name: 'disk', funcs: [{ name: 'submit' }, { name: 'reset', sympos: 2 }], callbacks: true },
    { name: 'nic', funcs: [], callbacks: true },
  ],
  states: [
    { id: 1, version: 2 },
    { id: 70_000, version: 3 },
  ],
};
