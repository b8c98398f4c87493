import type { VNode } from 'preact';
import { kindText } from '../../phrases/node.js';
import type { KernelKind } from '../../protocol/kernel-kind.js';
import { type Look, SHAPES } from './look.js';

export function Glyph({ look }: { look: Omit<Look, 'word'> }): VNode {
  return (
    <svg class={`glyph ${look.tone}`} viewBox="0 0 12 12" aria-hidden="true">
      <path d={SHAPES[look.shape]} fill-rule="evenodd" />
    </svg>
  );
}

export function Badge({ look, pill = false }: { look: Look; pill?: boolean }): VNode {
  return (
    <span class={pill ? `badge pill ${look.tone}` : 'badge'}>
      <Glyph look={look} />
      {look.word}
    </span>
  );
}

export function KindTag({ kernel }: { kernel: KernelKind }): VNode {
  const title = kernel === 'linux' ? 'A real Linux kernel' : 'An in-process model of a kernel';
  return (
    <span class={`kind ${kindText(kernel)}`} title={title}>
      {kindText(kernel)}
    </span>
  );
}
