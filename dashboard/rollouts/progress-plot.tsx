import type { VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import UPlot from 'uplot';
import { kindsIn } from '../../phrases/counts.js';
import { kindText } from '../../phrases/node.js';
import type { KernelKind } from '../../protocol/kernel-kind.js';
import type { ProgressPoint, Rollout } from '../../protocol/rollout.js';
import { ACTIVE_STATES } from '../../protocol/states.js';
import { useWidth } from '../parts/layout.js';
import { useObservable } from '../state/observable.js';
import { theme, themeColour } from '../state/theme.js';
import { figure, nodesText } from '../wording.js';
import { tallyOf } from './status.js';
import 'uplot/dist/uPlot.min.css';

const HEIGHT_PX = 190;
const DAY_S = 86_400;
const WHOLE_STEPS = [1, 10, 100, 1e3, 1e4, 1e5].flatMap((power) => [power, 2 * power, 5 * power]);
/** Each line has its own pattern, so that none is known by its colour alone. */
const DASHES = {
  patched: { linux: [], 'in-process': [7, 3] },
  failed: { linux: [10, 3, 2, 3], 'in-process': [2, 3] },
};

interface Line {
  measure: 'patched' | 'failed';
  kernel: KernelKind;
}

function toneOf({ measure }: Line): string {
  return measure === 'patched' ? 'good' : 'bad';
}

function timeLabels(_plot: UPlot, ticks: number[]): string[] {
  const spanS = (ticks.at(-1) ?? 0) - (ticks[0] ?? 0);
  const format = new Intl.DateTimeFormat('en-GB', {
    ...(spanS > DAY_S && { day: 'numeric', month: 'short' }),
    hour: '2-digit',
    minute: '2-digit',
    ...(ticks.some((tick) => tick % 60 !== 0) && { second: '2-digit' }),
  });
  return ticks.map((tick) => (Number.isInteger(tick) ? format.format(tick * 1000) : ''));
}

function optionsFor(lines: Line[], widthPx: number, most: number): UPlot.Options {
  const axis = {
    stroke: themeColour('muted'),
    font: `12px ${getComputedStyle(document.body).fontFamily}`,
    ticks: { show: false },
  };
  return {
    width: widthPx,
    height: HEIGHT_PX,
    padding: [10, 28, 0, 0],
    legend: { show: false },
    cursor: { show: false },
    scales: { y: { range: [0, Math.max(1, most)] } },
    axes: [
      { ...axis, grid: { show: false }, size: 28, space: 100, values: timeLabels },
      {
        ...axis,
        grid: { stroke: themeColour('line'), width: 1 },
        incrs: WHOLE_STEPS,
        size: 18 + 8 * figure(most).length,
      },
    ],
    series: [
      {},
      ...lines.map((line) => ({
        stroke: themeColour(toneOf(line)),
        fill: line.measure === 'patched' ? themeColour('good-wash') : undefined,
        width: 2,
        dash: DASHES[line.measure][line.kernel].map((length) => length * devicePixelRatio),
        paths: UPlot.paths.stepped?.({ align: 1 }),
        points: { show: false },
      })),
    ],
  };
}

/** The count starts from nothing, and the last one holds until now while the rollout is active. */
function dataFor(lines: Line[], points: ProgressPoint[], rollout: Rollout): UPlot.AlignedData {
  const timesMs = points.map(({ at }) => Date.parse(at));
  const startMs = Math.min(Date.parse(rollout.createdAt), timesMs[0] ?? Infinity) - 1;
  const untilMs = ACTIVE_STATES.includes(rollout.state) ? Date.now() : 0;
  const endMs = Math.max(untilMs, (timesMs.at(-1) ?? startMs) + 1000);
  return [
    [startMs, ...timesMs, endMs].map((timeMs) => timeMs / 1000),
    ...lines.map(({ measure, kernel }) => {
      const counts = points.map((point) => point[measure][kernel]);
      return [0, ...counts, counts.at(-1) ?? 0];
    }),
  ];
}

export function ProgressPlot({ rollout, points }: { rollout: Rollout; points: ProgressPoint[] }): VNode {
  const [container, widthPx] = useWidth();
  const plot = useRef<UPlot | null>(null);
  const colours = useObservable(theme);
  const nodes = tallyOf(rollout, 'total');
  const most = Math.max(nodes.linux, nodes['in-process']);
  const lines = kindsIn(nodes).flatMap((kernel): Line[] => [
    { measure: 'patched', kernel },
    ...(points.some(({ failed }) => failed[kernel] > 0) ? [{ measure: 'failed', kernel } as const] : []),
  ]);
  const last = points.at(-1);

  useLayoutEffect(() => {
    if (!container.current || widthPx === 0) return undefined;
    const options = optionsFor(lines, widthPx, most);
    plot.current = new UPlot(options, dataFor(lines, points, rollout), container.current);
    return () => plot.current?.destroy();
  }, [JSON.stringify(lines), widthPx, most, colours]);
  useLayoutEffect(() => plot.current?.setData(dataFor(lines, points, rollout)), [points, rollout]);

  return (
    <figure class="plot">
      <div
        ref={container}
        role="img"
        aria-label={`Plot of nodes patched over time, ending at ${last ? nodesText(last.patched) : 'none'}`}
      />
      <figcaption class="legend">
        {lines.map((line) => (
          <span class={toneOf(line)}>
            <svg width="26" height="4" aria-hidden="true">
              <path d="M0 2h26" stroke-dasharray={DASHES[line.measure][line.kernel].join(' ')} />
            </svg>{' '}
            {line.measure === 'patched' ? 'Patched or soaking' : 'Failed'}{' '}
            <b>{figure(last?.[line.measure][line.kernel] ?? 0)}</b> <small>{kindText(line.kernel)}</small>
          </span>
        ))}
      </figcaption>
    </figure>
  );
}
