import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Elf, Fields, SECTION, type Section, SECTION_FLAG } from './elf.js';

/** Of a symbol, and of a relocation. */
const ENTRY_BYTES = 24;
const ENTRIES_PER_TURN = 4096;
const SYMBOL_OBJECT = 1;
export const WORD_BYTES = 8;
/** These bound the work that a crafted file can cause. The whole of xfs.ko is well within them. */
const MAX_SYMBOLS = 100_000;
const MAX_RELOCATIONS = 250_000;

const X86_PC32 = 2;
/** A variable that is all zeros, such as an empty table, takes no room in the file. */
const ZERO_WORD = new Fields(Buffer.alloc(WORD_BYTES), true);

/** Thrown wherever the bytes are not exactly what is expected. No functions are better than wrong ones. */
export class UnknownLayout extends Error {}

export function ensure(condition: unknown): asserts condition {
  if (!condition) throw new UnknownLayout();
}

export function unlessUnknown<T>(read: () => T): T | null {
  try {
    return read();
  } catch (error) {
    if (error instanceof UnknownLayout) return null;
    throw error;
  }
}

export interface Place {
  section: Section;
  offset: number;
}

/** A variable, or one entry of an array. */
export interface Span extends Place {
  size: number;
}

interface Relocation {
  type: number;
  /** Null for a symbol that another file defines. */
  target: Place | null;
}

/** One number for each place that a file can hold, and -1 for any other. */
function keyOf({ section, offset }: Place, field = 0): number {
  const at = offset + field;
  return at >= 0 && at < 2 ** 32 ? section.index * 2 ** 32 + at : -1;
}

/** A module's data as the loader would link it: which words are pointers, and to what. */
export class Linkage {
  private readonly importNamesAt: number[] = [];
  /** Writable variables, which is what a livepatch's tables must be. */
  private readonly variablesByPlace = new Map<number, Span>();
  private readonly symbols: (Place | null)[] = [];
  private readonly dataRelocations = new Map<number, Relocation>();
  private readonly wordsUsedByCode = new Set<number>();
  private entriesThisTurn = 0;

  private constructor(
    private readonly elf: Elf,
    private readonly names: Fields,
  ) {}

  /** Null for a module with no symbols, too many, or relocations that name none. */
  static async of(elf: Elf): Promise<Linkage | null> {
    const table = elf.sections.find(({ type }) => type === SECTION.symbols);
    const names = table && elf.sections[table.link];
    if (!table || !names || table.data.bytes.length > MAX_SYMBOLS * ENTRY_BYTES) return null;
    const lists = elf.sections.flatMap((list) => {
      const section = list.type === SECTION.relocations ? elf.sections[list.info] : undefined;
      return section && section.flags & SECTION_FLAG.alloc ? [{ section, entries: list.data }] : [];
    });
    const bytes = lists.reduce((sum, { entries }) => sum + entries.bytes.length, 0);
    if (bytes > MAX_RELOCATIONS * ENTRY_BYTES) return null;

    const linkage = new Linkage(elf, names.data);
    for await (const part of linkage.inTurns(table.data)) linkage.readSymbols(part);
    for (const { section, entries } of lists) {
      for await (const part of linkage.inTurns(entries)) {
        if (unlessUnknown(() => linkage.readRelocations(section, part)) === null) return null;
      }
    }
    return linkage;
  }

  /** Cuts a table into parts, and lets the event loop serve others between them. */
  private async *inTurns(table: Fields): AsyncGenerator<Fields> {
    for (let at = 0; at < table.bytes.length; at += ENTRIES_PER_TURN * ENTRY_BYTES) {
      const part = table.slice(at, ENTRIES_PER_TURN * ENTRY_BYTES);
      yield part;
      this.entriesThisTurn += Math.ceil(part.bytes.length / ENTRY_BYTES);
      if (this.entriesThisTurn < ENTRIES_PER_TURN) continue;
      this.entriesThisTurn = 0;
      await nextTurn();
    }
  }

  private readSymbols(table: Fields): void {
    for (let at = 0; at + ENTRY_BYTES <= table.bytes.length; at += ENTRY_BYTES) {
      const [index, offset, size] = [table.u16(at + 6), table.u64(at + 8), table.u64(at + 16)];
      const section = index === 0 ? undefined : this.elf.sections[index];
      this.symbols.push(section ? { section, offset } : null);
      if (index === 0) this.importNamesAt.push(table.u32(at));
      const isVariable = (table.u8(at + 4) & 0xf) === SYMBOL_OBJECT && size > 0;
      if (!isVariable || !section || !(section.flags & SECTION_FLAG.write)) continue;
      if (section.type === SECTION.noBits || offset + size <= section.data.bytes.length) {
        this.variablesByPlace.set(keyOf({ section, offset }), { section, offset, size });
      }
    }
  }

  private readRelocations(section: Section, entries: Fields): void {
    const { name, littleEndian } = this.elf.architecture;
    const [typeAt, symbolAt] = littleEndian ? [8, 12] : [12, 8];
    for (let at = 0; at + ENTRY_BYTES <= entries.bytes.length; at += ENTRY_BYTES) {
      const [type, symbol] = [entries.u32(at + typeAt), this.symbols[entries.u32(at + symbolAt)]];
      ensure(symbol !== undefined);
      const target = symbol && { section: symbol.section, offset: symbol.offset + entries.i64(at + 16) };
      if (!(section.flags & SECTION_FLAG.code)) {
        this.dataRelocations.set(keyOf({ section, offset: entries.u64(at) }), { type, target });
      } else if (name === 'x86_64' && target && target.section.flags & SECTION_FLAG.write) {
        // A relative operand counts from the end of its instruction, 4 to 8 bytes on.
        const reached = target.offset + (type === X86_PC32 ? WORD_BYTES : 0);
        this.wordsUsedByCode.add(keyOf({ ...target, offset: reached - (reached % WORD_BYTES) }));
      }
    }
  }

  imports(name: string): boolean {
    const wanted = `${name}\0`;
    return this.importNamesAt.some(
      (at) => this.names.bytes.toString('latin1', at, at + wanted.length) === wanted,
    );
  }

  variables(): Iterable<Span> {
    return this.variablesByPlace.values();
  }

  private relocationAt(place: Place, field: number): Relocation | undefined {
    return this.dataRelocations.get(keyOf(place, field));
  }

  isPointer(place: Place, field: number): boolean {
    return this.relocationAt(place, field)?.type === this.elf.architecture.pointer;
  }

  /** Null unless the field points to somewhere in this module. */
  targetOf(place: Place, field: number): Place | null {
    return this.isPointer(place, field) ? (this.relocationAt(place, field)?.target ?? null) : null;
  }

  /** The variable at whose first byte the field points. */
  variableAt(place: Place, field: number): Span | undefined {
    const target = this.targetOf(place, field);
    return target ? this.variablesByPlace.get(keyOf(target)) : undefined;
  }

  isFunctionPointer(place: Place, field: number): boolean {
    const target = this.targetOf(place, field);
    return this.isPointer(place, field) && (!target || (target.section.flags & SECTION_FLAG.code) !== 0);
  }

  textAt(place: Place, field: number): string {
    const target = this.targetOf(place, field);
    ensure(target && !(target.section.flags & SECTION_FLAG.code));
    const text = target.section.data.text(target.offset);
    ensure(text !== null);
    return text;
  }

  /** A word that must not be an address. */
  plainAt({ section, offset, size }: Span, field: number): Fields {
    ensure(field + WORD_BYTES <= size && !this.relocationAt({ section, offset }, field));
    return section.type === SECTION.noBits ? ZERO_WORD : section.data.slice(offset + field, WORD_BYTES);
  }

  /** Whether every word from `from` up to `to` is zero and stays so when the module is linked. */
  isBlank(span: Span, from = 0, to = span.size): boolean {
    const { section, offset } = span;
    for (let field = from; field < to; field += WORD_BYTES) {
      if (field + WORD_BYTES > span.size || this.relocationAt(span, field)) return false;
      if (section.type !== SECTION.noBits && section.data.u64(offset + field) !== 0) return false;
    }
    return true;
  }

  /**
   * Whether code takes the address of these words, and so may change them before the kernel reads them.
   * Known on x86-64 only: elsewhere code reaches many variables through one base address.
   */
  isUsedByCode(span: Span, from = 0, to = span.size): boolean {
    for (let field = from; field < to; field += WORD_BYTES) {
      if (this.wordsUsedByCode.has(keyOf(span, field))) return true;
    }
    return false;
  }
}

/** The first `count` entries of an array. */
export function entriesOf({ section, offset }: Place, size: number, count: number): Span[] {
  return Array.from({ length: count }, (_, index) => ({ section, offset: offset + index * size, size }));
}
