// A worker process that takes one job, says so, and never finishes it.
import { openQueue } from '../../store/db/queue.js';

const queue = await openQueue({
  ...JSON.parse(process.argv[3]!),
  name: process.argv[2],
  concurrency: 1,
  run: () => new Promise(() => console.log('holding')),
  onError: console.error,
});
await queue.add(['held']);
