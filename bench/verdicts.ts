/** Prints each target with what was measured, and remembers the misses. */
export class Verdicts {
  missed = 0;

  add(what: string, target: string, measured: string, holds: boolean): void {
    if (!holds) this.missed += 1;
    console.log(`${holds ? 'holds ' : 'MISSED'}  ${what}\n        target: ${target}\n        ${measured}`);
  }
}

export function whole(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}
