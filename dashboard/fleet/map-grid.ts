import { NodeStatus } from '../../protocol/node.js';
import { NODE_LOOKS, SHAPES } from '../parts/look.js';
import { themeColour } from '../state/theme.js';

/** Below this, shapes can no longer be told apart. */
const SMALLEST_CELL_PX = 7;
const LARGEST_CELL_PX = 24;
const PREFERRED_HEIGHT_PX = 300;
const SHAPE_BOX = 12;

export interface Grid {
  cellPx: number;
  columns: number;
  rows: number;
}

export function gridFor(count: number, widthPx: number): Grid {
  const fitting = Math.floor(Math.sqrt((widthPx * PREFERRED_HEIGHT_PX) / count));
  const cellPx = Math.min(LARGEST_CELL_PX, Math.max(SMALLEST_CELL_PX, fitting));
  const columns = Math.max(1, Math.floor(widthPx / cellPx));
  return { cellPx, columns, rows: Math.ceil(count / columns) };
}

function sprite(status: NodeStatus, sizePx: number): HTMLCanvasElement {
  const { shape, tone } = NODE_LOOKS[status];
  const canvas = Object.assign(document.createElement('canvas'), { width: sizePx, height: sizePx });
  const pen = canvas.getContext('2d');
  if (pen) {
    pen.scale(sizePx / SHAPE_BOX, sizePx / SHAPE_BOX);
    pen.fillStyle = themeColour(tone);
    // The two ordinary states recede, so that one stalled node among thousands stands out.
    if (status === 'patched') pen.globalAlpha = 0.6;
    if (status === 'unpatched') pen.globalAlpha = 0.35;
    pen.fill(new Path2D(SHAPES[shape]), 'evenodd');
  }
  return canvas;
}

/** Paints one cell for each node, and after the first time only the cells that changed. */
export function createPainter(canvas: HTMLCanvasElement, grid: Grid): (statuses: NodeStatus[]) => void {
  const sizePx = Math.round(grid.cellPx * devicePixelRatio);
  const sprites = new Map(NodeStatus.options.map((status) => [status, sprite(status, sizePx)]));
  canvas.width = grid.columns * sizePx;
  canvas.height = grid.rows * sizePx;
  const pen = canvas.getContext('2d');
  let painted: NodeStatus[] = [];

  return (statuses) => {
    for (let index = 0; index < Math.max(statuses.length, painted.length); index++) {
      const status = statuses[index];
      if (status === painted[index]) continue;
      const x = (index % grid.columns) * sizePx;
      const y = Math.floor(index / grid.columns) * sizePx;
      if (index < painted.length) pen?.clearRect(x, y, sizePx, sizePx);
      const image = status && sprites.get(status);
      if (image) pen?.drawImage(image, x, y);
    }
    painted = statuses;
  };
}
