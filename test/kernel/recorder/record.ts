// Each transcript gets a boot of its own, because a forced transition pins modules until the next one.
import { mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';
import { parseTranscript, TranscriptError, type TranscriptLine } from '../../../agent/replay/transcript.js';
import { readDocument } from '../../../cli/files/document.js';
import { FileError } from '../../../cli/files/input-file.js';
import { readTextFile } from '../../../cli/files/text-file.js';
import { Catalogue } from '../../../protocol/catalogue.js';
import { mistakeAt } from '../../../readers/text-error.js';
import { bootGuest } from '../guest.js';
import { buildModules, labFunctions } from '../modules.js';
import { type Job, PROC_FILES, SLOTS } from './job.js';

const START_MS = 240_000;
const STEP_MS = 5000;
const MAX_WAIT_SECONDS = 3600;

export interface Script {
  path: string;
  catalogue: Catalogue;
  lines: TranscriptLine[];
}

/** What the generated modules cannot stage. Leaving it out in silence would record the answer to another question. */
function unstageable(catalogue: Catalogue): string | undefined {
  const functions = labFunctions(catalogue);
  const objects = Object.values(catalogue.patches).flatMap((patch) => patch.objects);
  const taken = ['lab', 'noisy'].find((name) => name in catalogue.modules || name in catalogue.patches);
  if (taken) return `a module named ${taken}, as one of its own is`;
  if (functions.length > SLOTS) return `more than ${SLOTS} functions`;
  if (functions.some(({ lateSite }) => lateSite)) return 'lateSite';
  if (objects.some(({ relocations }) => relocations?.length)) return 'relocations';
  return undefined;
}

/** A function that the catalogue gives vmlinux, that a step calls, and that the recorder has no way to call. */
function uncallable(catalogue: Catalogue, lines: TranscriptLine[]): string | undefined {
  const called = lines.flatMap(({ step }) => (step?.verb === 'call' ? [step.args[0].split(',')[0]] : []));
  return catalogue.vmlinux.find(({ name }) => !PROC_FILES.has(name) && called.includes(`vmlinux:${name}`))
    ?.name;
}

function secondsWaited(lines: TranscriptLine[]): number {
  return lines.reduce((sum, { step }) => sum + (step?.verb === 'wait' ? step.args[0] : 0), 0);
}

async function readLines(path: string): Promise<TranscriptLine[]> {
  try {
    return parseTranscript(await readTextFile(path));
  } catch (error) {
    throw error instanceof TranscriptError
      ? new FileError(mistakeAt(path, error.line, error.message))
      : error;
  }
}

/** Reads a transcript and the modules.json beside it, and refuses what cannot be recorded. */
export async function readScript(path: string): Promise<Script> {
  const lines = await readLines(path);
  if (!lines.some(({ step }) => step)) throw new FileError(`${path}: there is no step to record`);
  if (secondsWaited(lines) > MAX_WAIT_SECONDS)
    throw new FileError(
      `${path}: it waits for more than ${MAX_WAIT_SECONDS} s, which the recorder really would`,
    );
  const cataloguePath = join(dirname(path), 'modules.json');
  const catalogue = await readDocument(cataloguePath, Catalogue);
  const obstacle = unstageable(catalogue);
  if (obstacle) throw new FileError(`${cataloguePath}: the recorder cannot stage ${obstacle}`);
  const name = uncallable(catalogue, lines);
  if (name)
    throw new FileError(
      `${path}: the recorder cannot call ${name}; in vmlinux it can call only ${[...PROC_FILES.keys()].join(' and ')}`,
    );
  return { path, catalogue, lines };
}

async function play(release: string, job: Job): Promise<string> {
  const dir = await mkdtemp(join(tmpdir(), 'klpfleet-record-'));
  try {
    const entryPoints = [join(import.meta.dirname, 'in-guest.ts')];
    await build({
      entryPoints,
      outfile: join(dir, 'play.mjs'),
      bundle: true,
      platform: 'node',
      format: 'esm',
    });
    await writeFile(join(dir, 'job.json'), JSON.stringify(job));
    // With a second CPU, a task that happens to be running could put a transition off until its next retry.
    const guest = await bootGuest({ release, dir, cpus: 1 });
    const timeoutMs = START_MS + STEP_MS * job.lines.length + 1000 * secondsWaited(job.lines);
    await guest.run('node play.mjs job.json transcript.txt', timeoutMs).finally(() => guest.stop());
    return await readFile(join(dir, 'transcript.txt'), 'utf8');
  } finally {
    await rm(dir, { recursive: true, force: true });
  }
}

/** Writes the kernel's answers into the transcript's file, which stays as it was if anything fails. */
export async function record(release: string, { path, catalogue, lines }: Script): Promise<void> {
  const transcript = await play(release, {
    lines,
    folder: await buildModules(release, catalogue),
    modules: Object.keys(catalogue.modules),
    patches: Object.keys(catalogue.patches),
    functions: labFunctions(catalogue).map(({ object, name, position }) => `${object}:${name},${position}`),
  });
  await writeFile(`${path}.new`, transcript);
  await rename(`${path}.new`, path);
}
