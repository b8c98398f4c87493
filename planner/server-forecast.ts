import { type Forecast, plainForecast } from '../protocol/forecast.js';
import { CONFLICT } from './stack/eligibility.js';
import { isOnline, type NodeFacts } from './stack/node-facts.js';
import type { PatchFacts } from './stack/patch-facts.js';
import { missingBuild } from './stack/stack.js';

/** The forecast for a node that cannot or need not be asked. Null: ask it. */
export function serverForecast(patch: PatchFacts, node: NodeFacts, now: number): Forecast | null {
  if (!isOnline(node, now)) return plainForecast('unknown', 'offline', 'The node is offline.');
  if (node.conflict) return plainForecast('unknown', CONFLICT.cause, CONFLICT.reason);
  const missing = missingBuild(patch, node);
  if (missing === null) return null;
  if (missing.cause === 'no-livepatch')
    return plainForecast('reject', 'no livepatch support', missing.reason);
  if (node.kernel === 'linux')
    return plainForecast('reject', `no build for ${node.report.release}`, missing.reason);
  return plainForecast('unknown', 'functions not known', `The functions of ${patch.name} are not known.`);
}
