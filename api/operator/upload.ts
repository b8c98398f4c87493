import { readModuleFile } from '../../kmod/module-file.js';
import { Refusal } from '../../protocol/problem.js';
import { addBuild } from '../../store/patches/builds.js';
import type { Database } from '../../store/db/database.js';
import { findPatch } from '../../store/patches/patches.js';
import type { Handlers } from './handler.js';

export function buildUploader(db: Database): Handlers['uploadBuild'] {
  return async ({ params, body, actor }) => {
    await findPatch(db.prisma, params.name);
    if (!(body instanceof Buffer) || body.length === 0) {
      throw new Refusal(
        400,
        'invalid',
        "The body is empty. Send the module's bytes, as application/octet-stream.",
      );
    }
    return addBuild(db, params.name, await readModuleFile(body), actor);
  };
}
