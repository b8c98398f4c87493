import { readBuildFile } from '../../store/patches/builds.js';
import type { Database } from '../../store/db/database.js';

const FILES_KEPT = 4;

/** A wave fetches one file hundreds of times at once, so the last few are kept and their reads shared. */
export function buildFiles(db: Database): (sha256: string) => Promise<Buffer> {
  const kept = new Map<string, Promise<Buffer>>();
  return (sha256) => {
    const file = kept.get(sha256) ?? readBuildFile(db, sha256);
    kept.delete(sha256);
    kept.set(sha256, file);
    for (const oldest of [...kept.keys()].slice(0, -FILES_KEPT)) kept.delete(oldest);
    file.catch(() => kept.delete(sha256));
    return file;
  };
}
