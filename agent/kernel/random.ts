import { uniformFloat32 } from 'pure-rand/distribution/uniformFloat32';
import { xoroshiro128plus } from 'pure-rand/generator/xoroshiro128plus';

/** A least and a greatest value. */
export type Range = readonly [number, number];

/** Neighbouring seeds give alike first draws, and a fleet's seeds are neighbours. */
const WARM_UP_DRAWS = 16;

export class Random {
  private readonly generator: ReturnType<typeof xoroshiro128plus>;

  constructor(seed: number) {
    this.generator = xoroshiro128plus(seed);
    for (let draw = 0; draw < WARM_UP_DRAWS; draw++) this.generator.next();
  }

  /** From 0 up to, but not including, 1. */
  fraction(): number {
    return uniformFloat32(this.generator);
  }

  below(count: number): number {
    return Math.floor(this.fraction() * count);
  }

  within([least, most]: Range): number {
    return least === most ? least : least + this.fraction() * (most - least);
  }

  pick<Item>(items: readonly Item[]): Item {
    const item = items[this.below(items.length)];
    if (item === undefined) throw new RangeError('nothing to pick from');
    return item;
  }
}
