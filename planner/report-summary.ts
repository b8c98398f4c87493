import type { Report } from '../protocol/report.js';
import type { NodeFacts } from './snapshot.js';

/** Functions and stacks are most of a report, and the planner needs neither. */
export function summaryOf(report: Report): NodeFacts['report'] {
  const { bootId, release, arch, livepatch, loadsDisabled, order, quarantined, transition } = report;
  return {
    bootId,
    release,
    arch,
    livepatch,
    loadsDisabled,
    order,
    quarantined,
    patches: report.patches.map(({ objects, ...patch }) => patch),
    transition: transition && { stalled: transition.stalled },
  };
}
