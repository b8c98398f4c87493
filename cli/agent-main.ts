// The entry of the single-file agent.
import { runAsProcess } from './program.js';

await runAsProcess({
  agent: { summary: 'Run the agent of one node', load: () => import('./commands/agent.js') },
});
