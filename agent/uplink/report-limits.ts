// The server refuses a report that is past the protocol's limits, and a node whose reports are refused looks
// silent. So whatever the kernel shows is cut to fit, and the least useful parts go first.

import { LIMITS } from '../../protocol/limits.js';
import { type LoadedPatch, patchesInForce, Report } from '../../protocol/report.js';

/** What is left of a request's body for the report, beside a name and labels at their limits. */
const REPORT_BYTES = LIMITS.bodyBytes - 64 * 1024;
const REPORT_ITEMS = LIMITS.bodyItems - 1000;
const SHORT_STACK_FRAMES = 4;

/** Keeps the order, and drops first what `matters` does not pick. */
function atMost<T>(items: T[], limit: number, matters: (item: T) => boolean): T[] {
  if (items.length <= limit) return items;
  const kept = new Set([...items.filter(matters), ...items.filter((item) => !matters(item))].slice(0, limit));
  return items.filter((item) => kept.has(item));
}

/** The server learns a patch's functions from reports, so it gets all of them or none. */
function withoutFuncs(patch: LoadedPatch): LoadedPatch {
  return { ...patch, objects: patch.objects.map((object) => ({ ...object, funcs: [] })) };
}

function bounded(patch: LoadedPatch): LoadedPatch {
  const objects = atMost(patch.objects, LIMITS.objects, ({ state }) => state === 'unpatched');
  const whole =
    objects === patch.objects && objects.every(({ funcs }) => funcs.length <= LIMITS.funcsPerObject);
  return whole ? patch : withoutFuncs({ ...patch, objects });
}

/** As many patches as a report may hold. The agent's own, and one in transition, are the last to be dropped. */
export function fitPatches(patches: LoadedPatch[]): LoadedPatch[] {
  return atMost(patches, LIMITS.patchesPerNode, (patch) => patch.name !== null || patch.transition).map(
    bounded,
  );
}

/** Of someone else's patch, the server needs only the functions that it shares with ours. */
function narrowForeign(report: Report): void {
  const ours = new Set(
    report.patches.flatMap(({ name, objects }) =>
      name === null ? [] : objects.flatMap(({ funcs }) => funcs.map((func) => func.name)),
    ),
  );
  for (const object of report.patches.flatMap(({ name, objects }) => (name === null ? objects : [])))
    object.funcs = object.funcs.filter(({ name }) => ours.has(name));
}

/** The newest patch of ours is the one that the server may still have to learn. */
function forgetOlder(report: Report): void {
  const older = new Set<string | null>(patchesInForce(report.patches).slice(0, -1));
  report.patches = report.patches.map((patch) => (older.has(patch.name) ? withoutFuncs(patch) : patch));
}

/** The server counts items by their commas. Those inside texts only make this err on the safe side. */
function fits(json: string): boolean {
  if (json.length < REPORT_ITEMS) return true;
  return Buffer.byteLength(json) <= REPORT_BYTES && json.split(',').length <= REPORT_ITEMS;
}

/** Each gives up something less useful than the next does. */
const SHRINKERS: readonly ((report: Report) => void)[] = [
  narrowForeign,
  forgetOlder,
  (report) => {
    report.patches = report.patches.map(withoutFuncs);
  },
  ({ transition, forecasts }) => {
    for (const blocker of [...forecasts, ...(transition ? [transition] : [])].flatMap(
      ({ blockers }) => blockers,
    )) {
      blocker.stack = blocker.stack.slice(0, SHORT_STACK_FRAMES);
      if (blocker.frame !== null && blocker.frame >= SHORT_STACK_FRAMES) blocker.frame = null;
    }
  },
  (report) => {
    for (const forecast of report.forecasts)
      Object.assign(forecast, { blockers: [], warnings: [], dormant: [] });
    for (const patch of report.patches)
      patch.objects = atMost(patch.objects, 1, ({ state }) => state === 'unpatched');
  },
];

/** A copy that the server will accept, whatever the kernel showed. `json` is `report` as text. */
export function fitReport(report: Report, json: string): Report {
  // Parsing cuts each text to its limit.
  const fitted = Report.parse(report);
  if (fits(json)) return fitted;
  for (const shrink of SHRINKERS) {
    if (!fits(JSON.stringify(fitted))) shrink(fitted);
  }
  return fitted;
}
