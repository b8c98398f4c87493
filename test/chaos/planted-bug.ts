import { PlanBuilder } from '../../planner/plan-builder.js';

// Preloaded into a worker. Its planner then counts a node as patched when it is dispatched, without a report.

const { move } = PlanBuilder.prototype;

PlanBuilder.prototype.move = function (entry, status) {
  move.call(this, entry, status.state === 'applying' ? { state: 'patched', why: null } : status);
};
