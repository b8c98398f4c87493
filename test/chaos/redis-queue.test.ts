import { WORKERS } from './cluster.js';
import { chaosScenarios, END_OF_STEP } from './scenarios.js';

const { survives } = chaosScenarios('redis');

survives('Redis being flushed and restarted', async (trial, cluster) => {
  const redis = cluster.redis!;
  await trial.reachMiddle();
  await cluster.catchWriting(END_OF_STEP, WORKERS, () => redis.command('FLUSHALL'));
  await trial.progress();
  await cluster.catchWriting(END_OF_STEP, WORKERS, () => redis.stop());
  await redis.start();
});
