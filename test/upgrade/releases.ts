// Every released commit, and its build. To hold a later release to the promises, add it to RELEASES.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export interface Release {
  commit: string;
  /**
   * Runs out the grace of the node with the id $1, in this release's own schema. The servers get a grace that
   * no busy machine can exhaust, so this is the only way in which a node goes offline.
   */
  expireNode: string;
  /** Puts the rollouts with the ids $1, and their members, past any retention. */
  ageRollouts: string;
}

export const RELEASES: Release[] = [
  {
    commit: '7135ede',
    expireNode: 'UPDATE nodes SET online_until = now() WHERE id = $1',
    ageRollouts: `
      WITH members AS (
        UPDATE rollout_nodes SET updated_at = updated_at - interval '5 years' WHERE rollout_id = ANY ($1))
      UPDATE rollouts SET finished_at = finished_at - interval '5 years' WHERE id = ANY ($1)`,
  },
];

/** The root of today's code. A release's root has the same `dist/`. */
export const TODAY = fileURLToPath(new URL('../..', import.meta.url));

export function rootOf({ commit }: Release) {
  return join(TODAY, '.cache', 'releases', commit);
}

export function archiveOf(commit: string, repository = TODAY) {
  try {
    return execFileSync('git', ['archive', commit], { cwd: repository, maxBuffer: 2 ** 30, stdio: 'pipe' });
  } catch (cause) {
    throw new Error(
      `The released commit ${commit} cannot be read from git history. The upgrade tests need a full clone: ` +
        'in a shallow one, run "git fetch --unshallow".',
      { cause },
    );
  }
}

function build(release: Release) {
  const root = rootOf(release);
  const stamp = join(root, '.built');
  if (existsSync(stamp)) return;
  const archive = archiveOf(release.commit);
  console.error(`klpfleet: building the release ${release.commit} in ${root}`);
  rmSync(root, { recursive: true, force: true });
  mkdirSync(root, { recursive: true });
  execFileSync('tar', ['-x', '-C', root], { input: archive });
  const run = (program: string, args: string[]) =>
    execFileSync(program, args, { cwd: root, stdio: ['ignore', 2, 2] });
  const quiet = ['--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund', '--loglevel=error'];
  run('npm', ['ci', '--include=dev', `--prefix=${root}`, ...quiet]);
  run(process.execPath, ['scripts/ready.js', 'build']);
  writeFileSync(stamp, '');
}

/** Vitest's global set-up. */
export default function buildReleases() {
  RELEASES.forEach(build);
}
