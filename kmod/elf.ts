import { Refusal } from '../protocol/problem.js';

const MAGIC = Buffer.from('\x7fELF', 'latin1');
const HEADER_BYTES = 64;
const SECTION_HEADER_BYTES = 64;
const CLASS_64 = 2;
const TYPE_RELOCATABLE = 1;
const MAX_NAME_BYTES = 1024;

export const SECTION = { none: 0, symbols: 2, relocations: 4, noBits: 8 } as const;
export const SECTION_FLAG = { write: 1, alloc: 2, code: 4 } as const;

export interface Architecture {
  /** As `uname -m` prints it. */
  name: string;
  machine: number;
  littleEndian: boolean;
  /** The type of relocation that stores a 64-bit address. */
  pointer: number;
}

const ARCHITECTURES: readonly Architecture[] = [
  { name: 'x86_64', machine: 62, littleEndian: true, pointer: 1 },
  { name: 'aarch64', machine: 183, littleEndian: true, pointer: 257 },
  { name: 'ppc64le', machine: 21, littleEndian: true, pointer: 38 },
  { name: 's390x', machine: 22, littleEndian: false, pointer: 22 },
];

/** Bytes with a byte order. A 64-bit number past 2^53 loses precision, and stays far beyond any bound. */
export class Fields {
  private readonly view: DataView;

  constructor(
    readonly bytes: Buffer,
    private readonly littleEndian: boolean,
  ) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  u8(at: number): number {
    return this.view.getUint8(at);
  }

  u16(at: number): number {
    return this.view.getUint16(at, this.littleEndian);
  }

  u32(at: number): number {
    return this.view.getUint32(at, this.littleEndian);
  }

  u64(at: number): number {
    return Number(this.view.getBigUint64(at, this.littleEndian));
  }

  i64(at: number): number {
    return Number(this.view.getBigInt64(at, this.littleEndian));
  }

  /** The C string that starts here, or null if none of a sane length does. */
  text(at: number): string | null {
    const length = at < 0 ? -1 : this.bytes.subarray(at, at + MAX_NAME_BYTES).indexOf(0);
    return length < 0 ? null : this.bytes.toString('latin1', at, at + length);
  }

  slice(at: number, length: number): Fields {
    return new Fields(this.bytes.subarray(at, at + length), this.littleEndian);
  }
}

export interface Section {
  index: number;
  name: string;
  type: number;
  flags: number;
  link: number;
  info: number;
  /** Empty for a section that takes no room in the file. */
  data: Fields;
}

export interface Elf {
  architecture: Architecture;
  sections: Section[];
  /** Where the last section or header ends. */
  end: number;
}

export function badModule(code: string, detail: string): Refusal {
  return new Refusal(422, code, detail);
}

export function isElf(bytes: Buffer): boolean {
  return bytes.subarray(0, MAGIC.length).equals(MAGIC);
}

function needBytes(bytes: Buffer, end: number, what: string): void {
  if (end <= bytes.length) return;
  const detail = `The module is truncated or damaged: ${what} ends at byte ${end} of ${bytes.length}.`;
  throw badModule('truncated', detail);
}

function architectureOf(file: Fields, littleEndian: boolean): Architecture {
  const machine = file.u16(18);
  const found = ARCHITECTURES.find(
    (known) => known.machine === machine && known.littleEndian === littleEndian,
  );
  if (found && file.u8(4) === CLASS_64) return found;
  const kind = `${file.u8(4) === CLASS_64 ? 64 : 32}-bit ${littleEndian ? 'little' : 'big'}-endian`;
  const supported = ARCHITECTURES.map(({ name }) => name).join(', ');
  const detail = `The file is for another architecture (ELF machine ${machine}, ${kind}). Supported: ${supported}.`;
  throw badModule('unsupported-architecture', detail);
}

/** Reads the section table of a relocatable ELF file, and checks that every section lies inside it. */
export function readElf(bytes: Buffer): Elf {
  needBytes(bytes, HEADER_BYTES, 'its ELF header');
  const littleEndian = bytes[5] !== 2;
  const file = new Fields(bytes, littleEndian);
  if (file.u16(16) !== TYPE_RELOCATABLE) {
    throw badModule('not-a-module', 'The file is a program, a library or a kernel, not a kernel module.');
  }
  const architecture = architectureOf(file, littleEndian);

  // The count has 16 bits, and so bounds every loop over sections.
  const [tableAt, count, namesIndex] = [file.u64(40), file.u16(60), file.u16(62)];
  if (file.u16(58) !== SECTION_HEADER_BYTES || namesIndex >= count) {
    throw badModule('damaged', 'The module is damaged: its ELF header describes no valid section table.');
  }
  let end = tableAt + count * SECTION_HEADER_BYTES;
  needBytes(bytes, end, 'its section table');

  function dataOf(index: number): Fields {
    const at = tableAt + index * SECTION_HEADER_BYTES;
    const [type, offset, size] = [file.u32(at + 4), file.u64(at + 24), file.u64(at + 32)];
    if (type === SECTION.none || type === SECTION.noBits) return file.slice(0, 0);
    needBytes(bytes, offset + size, `section ${index}`);
    end = Math.max(end, offset + size);
    return file.slice(offset, size);
  }

  const names = dataOf(namesIndex);
  const sections = Array.from({ length: count }, (_, index): Section => {
    const at = tableAt + index * SECTION_HEADER_BYTES;
    return {
      index,
      name: names.text(file.u32(at)) ?? '',
      type: file.u32(at + 4),
      flags: file.u64(at + 8),
      link: file.u32(at + 40),
      info: file.u32(at + 44),
      data: dataOf(index),
    };
  });
  return { architecture, sections, end };
}

export function sectionNamed({ sections }: Elf, name: string): Section | undefined {
  return sections.find((section) => section.name === name);
}
