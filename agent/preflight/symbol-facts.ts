import type { Host } from '../host/host.js';
import { unlessGone } from '../inspect/vanishing.js';
import { RELIABLE_UNWINDER } from '../kernel/procfs.js';
import { VMLINUX } from '../kernel/symbol-table.js';
import { Unknowable } from './unknowable.js';

const TRACING_FOLDERS = ['/sys/kernel/tracing', '/sys/kernel/debug/tracing'];
const SCHEDULER_TEXT = ['__sched_text_start', '__sched_text_end'];

/** One name in one object. ftrace's files do not say which of several namesakes they mean, so these are counts. */
export interface SymbolFact {
  readonly object: string;
  readonly name: string;
  /** Of each namesake, in hexadecimal. All zero where the kernel hides them. */
  readonly addresses: string[];
  traceable: number;
  /** With an IPMODIFY user, which may be a livepatch. */
  held: number;
}

export interface SymbolFacts {
  readonly wanted: readonly SymbolFact[];
  /** By `symbolKey`. The kernel prints a function under one of its names, so aliases are in here too. */
  readonly byKey: ReadonlyMap<string, SymbolFact>;
  readonly reliableStacks: boolean;
  /** Those that /proc/PID/stack leaves out, as it does all of the scheduler's. */
  readonly hiddenInStacks: ReadonlySet<SymbolFact>;
  readonly addressesHidden: boolean;
}

export function symbolKey(object: string, name: string): string {
  return `${object}:${name}`;
}

/** Streams it, since it has some 200,000 lines. A module's imports are listed too, and are not its own. */
function readKallsyms(host: Host, onSymbol: (key: string, address: string) => void): Promise<void> {
  return host.readLines('/proc/kallsyms', (line) => {
    const [, address = '', name, object = VMLINUX] = /^(\w+) [^uU] (\S+)(?:\s+\[(.+)\])?/.exec(line) ?? [];
    if (name) onSymbol(symbolKey(object, name), address);
  });
}

async function readTracing(
  host: Host,
  file: string,
  onLine: (key: string, rest: string) => void,
): Promise<void> {
  for (const folder of TRACING_FOLDERS) {
    const reading = host.readLines(`${folder}/${file}`, (line) => {
      const [, name, object = VMLINUX, rest = ''] = /^(\S+)(?: \[(\S+)\])?([^\t]*)/.exec(line) ?? [];
      if (name) onLine(symbolKey(object, name), rest);
    });
    if ((await unlessGone(reading)) !== null) return;
  }
  throw new Unknowable(
    'tracefs is not mounted',
    `${TRACING_FOLDERS[0]}/${file} is missing: mount tracefs there.`,
  );
}

/** Reads what the kernel says of the functions of `objects`, and keeps nothing about any other. */
export async function readSymbolFacts(
  host: Host,
  objects: readonly { name: string; funcs: readonly { name: string }[] }[],
): Promise<SymbolFacts> {
  const byKey = new Map<string, SymbolFact>();
  for (const { name: object, funcs } of objects) {
    for (const { name } of funcs) {
      byKey.set(symbolKey(object, name), { object, name, addresses: [], traceable: 0, held: 0 });
    }
  }
  const wanted = [...byKey.values()];
  const landmarks = new Map(
    [RELIABLE_UNWINDER, ...SCHEDULER_TEXT].map((name) => [symbolKey(VMLINUX, name), '']),
  );
  let symbols = 0;
  let addressesHidden = true;
  await readKallsyms(host, (key, address) => {
    symbols++;
    addressesHidden &&= /^0+$/.test(address);
    byKey.get(key)?.addresses.push(address);
    if (landmarks.has(key)) landmarks.set(key, address);
  });
  if (symbols === 0) throw new Unknowable('/proc/kallsyms is empty', 'The kernel shows no symbols.');

  // Two names of one function may both be wanted, so a line of ftrace's counts for every name at its address.
  const namesFor = new Map([...byKey].map(([key, fact]) => [key, new Set([fact])]));
  if (!addressesHidden) {
    const atAddress = new Map<string, SymbolFact[]>();
    for (const fact of wanted) {
      for (const address of fact.addresses) atAddress.set(address, [...(atAddress.get(address) ?? []), fact]);
    }
    await readKallsyms(host, (key, address) => {
      for (const fact of atAddress.get(address) ?? []) {
        namesFor.set(key, (namesFor.get(key) ?? new Set<SymbolFact>()).add(fact));
        if (!byKey.has(key)) byKey.set(key, fact);
      }
    });
  }
  await readTracing(host, 'available_filter_functions', (key) => {
    namesFor.get(key)?.forEach((fact) => fact.traceable++);
  });
  await readTracing(host, 'enabled_functions', (key, flags) => {
    if (/\sI(\s|$)/.test(flags)) namesFor.get(key)?.forEach((fact) => fact.held++);
  });

  const [unwinder, start = '', end = ''] = landmarks.values();
  const hidden = wanted.filter(({ addresses }) => addresses.some((at) => at >= start && at < end));
  return { wanted, byKey, reliableStacks: unwinder !== '', hiddenInStacks: new Set(hidden), addressesHidden };
}
