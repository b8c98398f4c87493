import type { VNode } from 'preact';
import { FOREIGN_PATCH, loadedState } from '../../phrases/node.js';
import { stackingText } from '../../phrases/patch.js';
import type { LoadedObject, LoadedPatch } from '../../protocol/report.js';
import { Badge } from '../parts/badge.js';
import { Functions } from '../parts/functions.js';
import { Card, Empty } from '../parts/layout.js';
import { PatchLink } from '../parts/links.js';
import { type Look, NODE_LOOKS } from '../parts/look.js';
import { Table } from '../parts/table.js';
import { capitalised } from '../wording.js';

const OBJECT_LOOKS: Readonly<Record<LoadedObject['state'], Look>> = {
  patched: NODE_LOOKS.patched,
  dormant: { word: 'Dormant: module not loaded', tone: 'idle', shape: 'dash' },
  unpatched: { word: 'Not protected', tone: 'bad', shape: 'cross' },
};

const LOADED_LOOKS: Readonly<Record<ReturnType<typeof loadedState>, Look>> = {
  transition: NODE_LOOKS.transition,
  enabled: { ...NODE_LOOKS.patched, word: 'Enabled' },
  disabled: { ...NODE_LOOKS.unpatched, word: 'Disabled' },
};

export function PatchStack({ patches }: { patches: LoadedPatch[] }): VNode {
  return (
    <Card title="Patch stack" tools={patches.length > 1 && <small>Newest on top</small>}>
      {patches.length === 0 && (
        <Empty title="No livepatch is loaded">This kernel runs the code that it booted.</Empty>
      )}
      {patches.toReversed().map((patch) => (
        <div class="layer" key={patch.module}>
          <div class="row">
            <h3>{patch.name === null ? capitalised(FOREIGN_PATCH) : <PatchLink name={patch.name} />}</h3>
            <Badge look={LOADED_LOOKS[loadedState(patch)]} pill />
            <small>
              module <code>{patch.module}</code>
              {patch.replace !== null && ` · ${stackingText(patch.replace)}`}
            </small>
          </div>
          <Table
            rows={patch.objects}
            rowKey={({ name }) => name}
            empty={null}
            columns={{
              Object: ({ name }) => <code>{name}</code>,
              State: ({ state }) => (
                <Badge
                  look={state === 'patched' && patch.transition ? NODE_LOOKS.transition : OBJECT_LOOKS[state]}
                />
              ),
              Functions: ({ funcs }) => <Functions funcs={funcs} />,
            }}
          />
        </div>
      ))}
    </Card>
  );
}
