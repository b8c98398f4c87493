import type { Host } from '../host/host.js';
import { unlessGone } from '../inspect/vanishing.js';
import { RELIABLE_UNWINDER } from '../kernel/procfs.js';
import { printedName, VMLINUX } from '../kernel/symbol-table.js';
import { Unknowable } from './unknowable.js';

const TRACING_FOLDERS = ['/sys/kernel/tracing', '/sys/kernel/debug/tracing'];
/** More than the largest module has. It bounds what is held where all addresses read as zero. */
const GROUP_LINES = 100_000;
/** Older kernels have only the second name. */
const RELIABLE_UNWINDERS = [RELIABLE_UNWINDER, 'save_stack_trace_tsk_reliable'];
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
  /** By `printedName`. The kernel prints a function under just one of its names, so aliases lead to it too. */
  readonly printedAs: ReadonlyMap<string, ReadonlySet<SymbolFact>>;
  readonly reliableStacks: boolean;
  /** Those that /proc/PID/stack leaves out, as it does all of the scheduler's. */
  readonly hiddenInStacks: readonly SymbolFact[];
  readonly addressesHidden: boolean;
}

interface Kallsym {
  address: string;
  object: string;
  name: string;
}

/**
 * Streams /proc/kallsyms, which has some 200,000 lines, and gives each symbol that `wanted` names together
 * with every name at its address. Those are neighbours in vmlinux, and anywhere within a module.
 */
async function readKallsyms(
  host: Host,
  wanted: ReadonlySet<string>,
  onSymbol: (symbol: Kallsym, aliases: Kallsym[]) => void,
): Promise<void> {
  let group: string[] = [];
  let groupId: string | undefined;
  let anyWanted = false;
  const endGroup = (): void => {
    const symbols = (anyWanted ? group : []).flatMap((line) => {
      // A module's imports are listed too, and are not its own.
      const [, address = '', name, object = VMLINUX] = /^(\w+) [^uU] (\S+)(?:\t\[(.+)\])?/.exec(line) ?? [];
      return name ? [{ address, object, name }] : [];
    });
    for (const symbol of symbols.filter(({ name }) => wanted.has(name))) {
      onSymbol(
        symbol,
        isHidden(symbol.address) ? [] : symbols.filter(({ address }) => address === symbol.address),
      );
    }
    group = [];
    anyWanted = false;
  };
  await host.readLines('/proc/kallsyms', (line) => {
    const [space, tab] = [line.indexOf(' '), line.indexOf('\t')];
    const id = tab < 0 ? line.slice(0, space) : line.slice(tab);
    if (id !== groupId || group.length === GROUP_LINES) endGroup();
    groupId = id;
    group.push(line);
    anyWanted ||= wanted.has(line.slice(space + 3, tab < 0 ? undefined : tab));
  });
  endGroup();
  if (groupId === undefined) throw new Unknowable('/proc/kallsyms is empty', 'The kernel shows no symbols.');
}

function isHidden(address: string): boolean {
  return /^0+$/.test(address);
}

async function readTracing(host: Host, file: string, onLine: (line: string) => void): Promise<void> {
  for (const folder of TRACING_FOLDERS) {
    if ((await unlessGone(host.readLines(`${folder}/${file}`, onLine))) !== null) return;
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
  const own = new Map<string, SymbolFact>();
  for (const { name: object, funcs } of objects) {
    for (const { name } of funcs) {
      own.set(printedName({ object, name }), { object, name, addresses: [], traceable: 0, held: 0 });
    }
  }
  const wanted = [...own.values()];
  const printedAs = new Map([...own].map(([printed, fact]) => [printed, new Set([fact])]));
  const landmarks = new Map<string, string>();
  const names = new Set([...RELIABLE_UNWINDERS, ...SCHEDULER_TEXT, ...wanted.map(({ name }) => name)]);
  await readKallsyms(host, names, (symbol, aliases) => {
    landmarks.set(printedName(symbol), symbol.address);
    const fact = own.get(printedName(symbol));
    if (!fact) return;
    fact.addresses.push(symbol.address);
    for (const alias of aliases.map(printedName)) {
      printedAs.set(alias, (printedAs.get(alias) ?? new Set<SymbolFact>()).add(fact));
    }
  });
  await readTracing(host, 'available_filter_functions', (line) => {
    for (const fact of printedAs.get(line) ?? []) fact.traceable++;
  });
  await readTracing(host, 'enabled_functions', (line) => {
    const [, held = ''] = /^(.*?) \(\d+\)[^\t]* I\b/.exec(line) ?? [];
    for (const fact of printedAs.get(held) ?? []) fact.held++;
  });

  const [start = '', end = ''] = SCHEDULER_TEXT.map((name) => landmarks.get(name));
  return {
    wanted,
    printedAs,
    reliableStacks: RELIABLE_UNWINDERS.some((name) => landmarks.has(name)),
    hiddenInStacks: wanted.filter(({ addresses }) => addresses.some((at) => at >= start && at < end)),
    addressesHidden: [...landmarks.values()].some(isHidden),
  };
}
