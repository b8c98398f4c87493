import { Draft } from '../../planner/draft.js';

// Preloaded into a worker. Its planner then frees a node's slot at dispatch, and not when the node has finished.

const { move } = Draft.prototype;

Draft.prototype.move = function (entry, state, ...rest) {
  move.call(this, entry, state === 'applying' ? 'soaking' : state, ...rest);
};
