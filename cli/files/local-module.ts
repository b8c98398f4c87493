import { readModuleFile } from '../../kmod/module-file.js';
import { LIMITS } from '../../protocol/limits.js';
import type { ModuleFacts } from '../../protocol/patch.js';
import { Refusal } from '../../protocol/problem.js';
import { FileError, readInputFile } from './input-file.js';

export interface LocalModule {
  path: string;
  /** As it is on disk, which may be compressed. */
  upload: Uint8Array<ArrayBuffer>;
  facts: ModuleFacts;
}

/** Reads a module as the server will, so that a bad one is refused before anything is sent. */
export async function readLocalModule(path: string): Promise<LocalModule> {
  const upload = await readInputFile(path, LIMITS.buildBytes);
  try {
    return { path, upload, facts: (await readModuleFile(upload)).facts };
  } catch (error) {
    throw error instanceof Refusal ? new FileError(`${path}: ${error.message}`) : error;
  }
}
