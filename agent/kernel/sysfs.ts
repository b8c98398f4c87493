import type { Code } from './code.js';
import { folder, lines, textFile, valueFile, type Folder } from './file-tree.js';
import { KernelError } from './kernel-error.js';
import type { Kernel } from './kernel.js';
import { folderName, type Patch, type PatchedObject } from './patch.js';
import { VMLINUX } from './symbol-table.js';

/** A function as ftrace's files name it. */
export function tracingName({ name, object }: Code): string {
  return object === VMLINUX ? name : `${name} [${object}]`;
}

/** Linux reads only as much of the word as tells it the answer. */
function parseFlag(text: string): boolean {
  if (/^([yt1]|on)/i.test(text)) return true;
  if (/^([nf0]|of)/i.test(text)) return false;
  throw new KernelError('EINVAL', 'invalid', text);
}

function objectFolder(object: PatchedObject): Folder {
  return folder({
    ...Object.fromEntries(object.funcs.map((func) => [folderName(func), () => folder({})])),
    patched: valueFile(() => object.patched),
  });
}

function patchFolder({ livepatch }: Kernel, patch: Patch): Folder {
  return folder({
    ...Object.fromEntries(patch.objects.map((object) => [object.name, () => objectFolder(object)])),
    enabled: valueFile(
      () => patch.enabled,
      (text) => livepatch.setEnabled(patch, parseFlag(text)),
    ),
    transition: valueFile(() => patch.inTransition),
    replace: valueFile(() => patch.replace),
    force: () => ({
      write: (text) => {
        if (parseFlag(text)) livepatch.force(patch);
      },
    }),
  });
}

function livepatchFolder(kernel: Kernel): Folder {
  const { patches } = kernel.livepatch;
  return {
    names: () => patches.map(({ module }) => module),
    entry: (name) => {
      const patch = patches.find(({ module }) => module === name);
      return patch && patchFolder(kernel, patch);
    },
  };
}

function moduleFolder(kernel: Kernel): Folder {
  return {
    names: () => [...kernel.objects.keys()].map((name) => (name === VMLINUX ? 'module' : name)),
    entry: (name) => {
      if (name === 'module') {
        const enforced = valueFile(() => (kernel.options.enforceSignatures ? 'Y' : 'N'));
        return folder({ parameters: () => folder({ sig_enforce: enforced }) });
      }
      if (name === VMLINUX || !kernel.objects.has(name)) return undefined;
      return folder({ refcnt: valueFile(() => kernel.references(name)), initstate: valueFile(() => 'live') });
    },
  };
}

/** Each function with a handler: how many it has, `R` for saved registers, and `I` for IPMODIFY. */
function enabledFunctions({ ftrace, probes }: Kernel): string {
  const probed = [...probes.planted.keys()].filter((code) => code.site !== 'none' && probes.hooksEntry(code));
  return lines(
    [...new Set([...ftrace.ops.keys(), ...probed])].map((code) => {
      const patched = ftrace.ops.has(code);
      const users = Number(patched) + Number(probes.hooksEntry(code));
      const flags = `${probes.hooksEntry(code) ? ' R' : '  '}${patched || ftrace.heldByProbes.has(code) ? ' I' : '  '}`;
      const handler = patched ? 'klp_ftrace_handler' : 'kprobe_ftrace_handler';
      return `${tracingName(code)} (${users})${flags}     \ttramp: 0xffffffffc0000000 (${handler}+0x0/0x1e0)`;
    }),
  );
}

function traceableFunctions({ objects }: Kernel): string {
  const all = [...objects.values()].flatMap(({ functions }) => functions);
  return lines(all.filter(({ site }) => site === 'entry').map(tracingName));
}

export function sysfs(kernel: Kernel): Folder {
  return folder({
    module: () => moduleFolder(kernel),
    kernel: () =>
      folder({
        livepatch: kernel.options.livepatch && (() => livepatchFolder(kernel)),
        tracing: () =>
          folder({
            enabled_functions: textFile(() => enabledFunctions(kernel)),
            available_filter_functions: textFile(() => traceableFunctions(kernel)),
          }),
      }),
  });
}
