// Runs inside a guest that has just booted, bundled: plays the job in one file, and writes the transcript to another.
import { readFileSync, writeFileSync } from 'node:fs';
import type { Job } from './job.js';
import { KernelLog } from './kernel-log.js';
import { insmod, Player, write } from './player.js';

const [jobFile = '', transcriptFile = ''] = process.argv.slice(2);
const job: Job = JSON.parse(readFileSync(jobFile, 'utf8'));
insmod(`${job.folder}/lab.ko`);
write('/sys/kernel/debug/dynamic_debug/control', 'file kernel/livepatch/* +p');
const log = new KernelLog();
log.take();

const player = new Player(job, log);
const lines: string[] = [];
for (const { text, step } of job.lines) {
  lines.push(text);
  if (step) lines.push(await player.answer(step), ...log.take().map((message) => `| ${message}`));
}
writeFileSync(transcriptFile, `${lines.join('\n')}\n`);
// The tasks that were spawned never end.
process.exit(0);
