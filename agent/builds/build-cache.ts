import { createHash, type KeyObject } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { mkdir, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { DesiredPatch } from '../../protocol/desired.js';
import { Sha256 } from '../../protocol/text.js';
import type { Download, Images } from '../converge/context.js';
import { ConvergenceFailure } from '../converge/failure.js';
import type { ModuleImage } from '../host/host.js';
import { isSignedBy } from './trust.js';
import { replaceFile, unlessMissing } from '../state/durable-file.js';

type Build = NonNullable<DesiredPatch['build']>;

async function sha256Of(path: string): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(path) as AsyncIterable<Buffer>) hash.update(chunk);
  return hash.digest('hex');
}

function mismatch({ name }: DesiredPatch, source: string): ConvergenceFailure {
  return new ConvergenceFailure(
    'checksum-mismatch',
    `The ${source} build of ${name} does not have its SHA-256.`,
  );
}

/** Builds on disk, each under its SHA-256, so that no name from the server becomes part of a path. */
export class BuildCache implements Images {
  constructor(
    private readonly folder: string,
    /** With none, the server's word is enough. */
    private readonly trustedKeys: readonly KeyObject[],
  ) {}

  refusal({ name, build }: DesiredPatch): ConvergenceFailure | null {
    const { trustedKeys } = this;
    if (!build || trustedKeys.length === 0 || isSignedBy(trustedKeys, build.sha256, build.signatures))
      return null;
    return new ConvergenceFailure(
      'untrusted-build',
      `The build of ${name} is not signed by a key that this node trusts.`,
    );
  }

  async fetch(patch: DesiredPatch, download: Download): Promise<boolean> {
    const build = this.trustedBuild(patch);
    if (await this.holds(build)) return false;
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    await replaceFile(this.pathOf(build), async (file) => {
      const hash = createHash('sha256');
      let bytes = 0;
      for await (const chunk of await download(build.sha256)) {
        bytes += chunk.length;
        if (bytes > build.size) throw mismatch(patch, 'downloaded');
        hash.update(chunk);
        await file.appendFile(chunk);
      }
      if (hash.digest('hex') !== build.sha256) throw mismatch(patch, 'downloaded');
    });
    return true;
  }

  async verified(patch: DesiredPatch): Promise<ModuleImage> {
    const build = this.trustedBuild(patch);
    if (!(await this.holds(build))) throw mismatch(patch, 'cached');
    return { kind: 'file', module: patch.module, path: this.pathOf(build) };
  }

  async keepOnly(patches: readonly DesiredPatch[]): Promise<void> {
    const kept = patches.flatMap(({ build }) => (build ? this.pathOf(build) : []));
    for (const file of (await unlessMissing(readdir(this.folder))) ?? []) {
      const path = join(this.folder, file);
      if (/^[0-9a-f]{64}\.ko/.test(file) && !kept.includes(path)) await rm(path, { force: true });
    }
  }

  private trustedBuild(patch: DesiredPatch): Build {
    if (!patch.build) throw new ConvergenceFailure('no-build', `${patch.name} has no build for this kernel.`);
    const refusal = this.refusal(patch);
    if (refusal) throw refusal;
    return patch.build;
  }

  private pathOf({ sha256 }: Build): string {
    return join(this.folder, `${Sha256.parse(sha256)}.ko`);
  }

  private async holds(build: Build): Promise<boolean> {
    return (await unlessMissing(sha256Of(this.pathOf(build)))) === build.sha256;
  }
}
