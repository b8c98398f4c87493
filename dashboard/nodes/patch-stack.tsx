import type { VNode } from 'preact';
import type { LoadedObject, LoadedPatch } from '../../protocol/report.js';
import { Badge } from '../parts/badge.js';
import { Functions } from '../parts/functions.js';
import { Card, Empty } from '../parts/layout.js';
import { PatchLink } from '../parts/links.js';
import { type Look, NODE_LOOKS } from '../parts/look.js';
import { Table } from '../parts/table.js';

const OBJECT_LOOKS: Readonly<Record<LoadedObject['state'], Look>> = {
  patched: NODE_LOOKS.patched,
  dormant: { word: 'Dormant: module not loaded', tone: 'idle', shape: 'dash' },
  unpatched: { word: 'Not protected', tone: 'bad', shape: 'cross' },
};

function lookOf({ enabled, transition }: LoadedPatch): Look {
  if (transition) return NODE_LOOKS.transition;
  return enabled ? { ...NODE_LOOKS.patched, word: 'Enabled' } : { ...NODE_LOOKS.unpatched, word: 'Disabled' };
}

export function PatchStack({ patches }: { patches: LoadedPatch[] }): VNode {
  return (
    <Card title="Patch stack" tools={patches.length > 1 && <small>Newest on top</small>}>
      {patches.length === 0 && (
        <Empty title="No livepatch is loaded">This kernel runs the code that it booted.</Empty>
      )}
      {patches.toReversed().map((patch) => (
        <div class="layer" key={patch.module}>
          <div class="row">
            <h3>{patch.name === null ? 'Loaded by someone else' : <PatchLink name={patch.name} />}</h3>
            <Badge look={lookOf(patch)} pill />
            <small>
              module <code>{patch.module}</code>
              {patch.replace !== null && (patch.replace ? ' · cumulative' : ' · stacked')}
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
