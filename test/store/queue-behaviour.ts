import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { openQueue, type QueueServer } from '../../store/db/queue.js';

export const PATIENCE = { timeout: 60_000, interval: 20 };
const HOLDER = fileURLToPath(new URL('queue-holder.ts', import.meta.url));

/** A queue that notes each id as its job starts. */
export async function recordingQueue(server: QueueServer, name: string, run = async (_id: string) => {}) {
  const started: string[] = [];
  const errors: Error[] = [];
  const queue = await openQueue({
    ...server,
    name,
    concurrency: 2,
    run: (id) => (started.push(id), run(id)),
    onError: (error) => errors.push(error),
  });
  onTestFinished(() => queue.close());
  /** Adds the id again and again, as a sweep does, until its job has run. */
  const sweepUntilRun = (id: string) =>
    expect.poll(async () => (await queue.add([id]), started), { ...PATIENCE, interval: 200 }).toContain(id);
  return { queue, started, errors, sweepUntilRun };
}

/** What holds on both back ends. */
export function queueBehaviour(server: () => QueueServer) {
  test('wake-ups that come while a job runs become exactly one more job', async () => {
    let release = () => {};
    const held = new Promise<void>((resolve) => (release = resolve));
    const { queue, started } = await recordingQueue(server(), 'wake-ups', async (id) => {
      if (id === 'a') await held;
    });
    await queue.add(['a']);
    await expect.poll(() => started, PATIENCE).toEqual(['a']);
    for (let hint = 0; hint < 5; hint++) await queue.add(['a']);
    await queue.add(['b']);
    await expect.poll(() => started, PATIENCE).toEqual(['a', 'b']);
    release();
    await expect.poll(() => started, PATIENCE).toEqual(['a', 'b', 'a']);
    await queue.add(['c']);
    await expect.poll(() => started, PATIENCE).toEqual(['a', 'b', 'a', 'c']);
  });

  test('a job that throws does not keep its id from running again', async () => {
    const { queue, started } = await recordingQueue(server(), 'throws', async () => {
      throw new Error('no luck');
    });
    await queue.add(['a']);
    await expect.poll(() => started, PATIENCE).toEqual(['a']);
    await queue.add(['a']);
    await expect.poll(() => started, PATIENCE).toEqual(['a', 'a']);
  });

  test('the jobs of a killed worker and of a frozen one go to another', async () => {
    async function holder(signal: 'SIGKILL' | 'SIGSTOP') {
      const child = spawn(process.execPath, ['--import', 'tsx', HOLDER, signal, JSON.stringify(server())], {
        stdio: ['ignore', 'pipe', 'inherit'],
      });
      onTestFinished(() => void child.kill('SIGKILL'));
      await once(child.stdout, 'data');
      child.kill(signal);
      return recordingQueue(server(), signal);
    }
    for (const { started } of await Promise.all([holder('SIGKILL'), holder('SIGSTOP')])) {
      await expect.poll(() => started, PATIENCE).toEqual(['held']);
    }
  });
}
