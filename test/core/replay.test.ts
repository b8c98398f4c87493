import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Lab } from '../../agent/replay/lab.js';
import { runProgram } from '../../cli/program.js';
import { Catalogue } from '../../protocol/catalogue.js';
import { runCli } from '../support/cli-process.js';
import { scratchFolder } from '../support/scratch-folder.js';
import { randomCatalogue, randomScript } from './random-script.js';

const RECORDINGS = join(import.meta.dirname, 'recordings');
const BASE = join(RECORDINGS, 'base');
const textOf = (...path: string[]) => readFileSync(join(...path), 'utf8');
const stepsOf = (transcript: string) => transcript.replace(/^(?!#|\$ ).*\n/gm, '');

describe.each(readdirSync(RECORDINGS))('recordings of Linux 6.12: %s', (folder) => {
  const catalogue = Catalogue.parse(JSON.parse(textOf(RECORDINGS, folder, 'modules.json')));
  const names = readdirSync(join(RECORDINGS, folder)).filter((name) => name.endsWith('.txt'));
  test.each(names)('%s is reproduced byte for byte from its steps', (name) => {
    const recording = textOf(RECORDINGS, folder, name);
    expect(new Lab(catalogue).play(stepsOf(recording))).toBe(recording);
  });
});

test('random steps on random catalogues replay the same twice, and leave no handler without its patch', () => {
  for (let seed = 0; seed < 20; seed++) {
    const catalogue = randomCatalogue(seed);
    const lab = new Lab(catalogue);
    const transcript = lab.play(randomScript(catalogue, seed, 120, true));
    expect(new Lab(catalogue).play(transcript)).toBe(transcript);
    const { ftrace, livepatch } = lab.kernel;
    const inUse = livepatch.patches.flatMap(({ objects }) =>
      objects.flatMap(({ patched, funcs }) => (patched ? funcs : [])),
    );
    expect([...ftrace.ops.values()].flatMap(({ funcStack }) => funcStack)).toHaveLength(inUse.length);
  }
});

describe('klpfleet replay', () => {
  async function replay(catalogue: string, transcript: string, ...flags: string[]) {
    const folder = await scratchFolder();
    const paths = [join(folder, 'modules.json'), join(folder, 'steps.txt')];
    [catalogue, transcript].forEach((text, index) => writeFileSync(paths[index]!, text));
    let output = '';
    const sink = { write: (text: string) => (output += text) };
    const table = { replay: { summary: '', load: () => import('../../cli/commands/replay.js') } };
    const status = await runProgram(table, ['replay', ...paths, ...flags], {
      stdin: process.stdin,
      stdout: sink,
      stderr: sink,
    });
    return { status, output };
  }

  test('prints the transcript and nothing else', async () => {
    const { stdout, stderr } = await runCli([
      'replay',
      join(BASE, 'modules.json'),
      join(BASE, 'replace.txt'),
    ]);
    expect([stdout, stderr]).toEqual([textOf(BASE, 'replace.txt'), '']);
  });

  test('ignores the results that it is given, and reads a file saved on Windows', async () => {
    const { output } = await replay('{}', '\uFEFF# é\r\n\r\n$ lsmod\r\nwrong refcnt=1\r\n| livepatch: x\r\n');
    expect(output).toBe('# é\n$ lsmod\nempty\n');
  });

  test('offers the documented behaviours as flags', async () => {
    const { output } = await replay(
      textOf(BASE, 'modules.json'),
      textOf(BASE, 'force-patching.txt'),
      '--force-disables-removal',
    );
    expect(output).toMatch(/rmmod lp_pair\nEAGAIN\n$/);
  });

  test.each([
    ['# a\n$ lsmod\n$ modprobe x\n', 'line 3: unknown step "modprobe"'],
    ['$ spawn a process interruptible disk:submit\n', 'line 1: expected "spawn TASK user|kthread'],
    ['$ lsmod\n$ wait soon\n', 'line 2: expected "wait SECONDS"'],
    ['$ call submit\n', 'line 1: expected "call OBJECT:NAME [TASK]"'],
    ['$ sysfs now\n', 'line 1: expected "sysfs"'],
    ['$ lsmod\ninsmod disk\n', 'line 2: a step starts with "$ "'],
    ['$lsmod\n', 'line 1: a step starts with "$ "'],
  ])('names the line of a malformed transcript: %j', async (transcript, message) => {
    expect(await replay('{}', transcript)).toEqual({
      status: 2,
      output: expect.stringContaining(`steps.txt, ${message}`),
    });
  });

  test.each([
    ['{"vmlinux": [\n{"name": "a"},\n{"nome": "b"}]}', /line 3: vmlinux.*nome/],
    ['{"patches": {"lp": {"objects": [{"name": "m", "funcs": [{"name": "f", "sympos": -1}]}]}}}', /sympos/],
    [
      '{"modules": {"lp": []}, "patches": {"lp": {"objects": []}}}',
      /patches.lp: another object has this name/,
    ],
    ['{"vmlinux": [\n', /line \d/],
  ])('names the field of a malformed catalogue: %j', async (catalogue, message) => {
    expect(await replay(catalogue, '$ lsmod\n')).toEqual({
      status: 2,
      output: expect.stringMatching(message),
    });
  });
});
