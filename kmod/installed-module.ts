import { readFile, stat } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import { LIMITS } from '../protocol/limits.js';
import { decompress } from './compression.js';
import { readElf, SECTION } from './elf.js';

const SYMBOL_BYTES = 24;
const UNDEFINED_SECTION = 0;

function definedSymbols(module: Buffer): string[] | null {
  const { sections } = readElf(module);
  const table = sections.find(({ type }) => type === SECTION.symbols);
  const strings = table && sections[table.link]?.data;
  if (!table || !strings) return null;
  const names: string[] = [];
  for (let at = 0; at + SYMBOL_BYTES <= table.data.bytes.length; at += SYMBOL_BYTES) {
    const name = strings.text(table.data.u32(at));
    if (name && table.data.u16(at + 6) !== UNDEFINED_SECTION) names.push(name);
  }
  return names;
}

/** The symbols of the file that `modprobe` would load from `folder`, or null if it cannot be read. */
export async function readInstalledSymbols(folder: string, module: string): Promise<string[] | null> {
  try {
    const dependencies = await readFile(resolve(folder, 'modules.dep'), 'utf8');
    const files = dependencies.split('\n').map((line) => line.split(':')[0] ?? '');
    const file = files.find((path) => basename(path).split('.')[0]?.replaceAll('-', '_') === module);
    if (file === undefined || (await stat(resolve(folder, file))).size > LIMITS.buildBytes) return null;
    return definedSymbols(await decompress(await readFile(resolve(folder, file))));
  } catch {
    // It feeds only a warning, and the forecast says when a module's file could not be checked.
    return null;
  }
}
