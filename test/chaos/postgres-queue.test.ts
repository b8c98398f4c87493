import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { violationsIn } from '../simulation/checker.js';
import { WORKERS } from './cluster.js';
import { chaosScenarios } from './scenarios.js';
import { Trial } from './trial.js';

const scenarios = chaosScenarios('postgresql');

test('the checker catches workers whose planner has a planted bug', async () => {
  const cluster = scenarios.cluster();
  const tsx = pathToFileURL(createRequire(import.meta.url).resolve('tsx'));
  const bug = new URL('./planted-bug.ts', import.meta.url);
  await cluster.kill(...WORKERS);
  await cluster.start(WORKERS, { NODE_OPTIONS: `--import=${tsx} --import=${bug}` });
  onTestFinished(() => cluster.kill(...WORKERS));

  const trial = new Trial(cluster);
  await trial.reachMiddle();
  expect(violationsIn(await trial.finish())).toContainEqual(
    expect.stringMatching(/^(maxInFlight|waveOrder): /),
  );
});
