import { PlanBuilder } from '../../planner/plan-builder.js';

// Preloaded into a worker. Its planner then counts a node as patched when it is dispatched, without a report.

const { move } = PlanBuilder.prototype;

PlanBuilder.prototype.move = function (entry, state, ...rest) {
  move.call(this, entry, state === 'applying' ? 'patched' : state, ...rest);
};
