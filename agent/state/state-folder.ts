import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import * as z from 'zod';
import { KernelKind } from '../../protocol/kernel-kind.js';
import { Report } from '../../protocol/report.js';
import { Name } from '../../protocol/text.js';
import { errorText } from '../runtime/log.js';
import { replaceFile, unlessMissing } from './durable-file.js';
import { lockHolder, takeLock } from './folder-lock.js';
import { Link } from './link.js';
import type { LocalControls } from './local-controls.js';
import { AgentState, emptyState, STATE_VERSION, type StateStore } from './state.js';

export const SYSTEM_DISABLE_FILE = '/etc/klpfleet/disable';

/** How the agent was started, and what it saw last. It is for the person on the node; nothing depends on it. */
export const Status = z.object({
  version: z.literal(1),
  name: z.string(),
  kernel: KernelKind,
  server: z.string(),
  allowHttp: z.boolean(),
  ca: z.string().nullable(),
  /** Without its credentials. Null for none, and missing where the agent was too old to use one. */
  proxy: z.string().nullish(),
  trustedKeys: z.array(z.string()),
  link: Link,
  report: Report.nullable(),
});
export type Status = z.infer<typeof Status>;

/** The agent's files. docs/reference/agent.md lists them. */
export class StateFolder implements StateStore {
  readonly path: string;
  private statusJson = '';
  private statusWrites: Promise<unknown> = Promise.resolve();

  constructor(path: string) {
    this.path = resolve(path);
  }

  get builds(): string {
    return this.file('builds');
  }

  readonly controls: LocalControls = {
    loadsDisabled: () => {
      const found = [this.file('disable'), SYSTEM_DISABLE_FILE].find((path) => existsSync(path));
      return Promise.resolve(found === undefined ? null : `${found} exists`);
    },
    takeLifts: async () => {
      if (!existsSync(this.file('unquarantine'))) return [];
      const patches = await this.pendingLifts();
      for (const patch of patches) await rm(this.file('unquarantine', patch), { force: true });
      return patches;
    },
  };

  /** Creates the folder if need be, and gives the way to release it. */
  async lock(): Promise<() => Promise<void>> {
    const lock = await takeLock(this.file('lock'));
    if (typeof lock === 'number') throw new Error(`Another agent (pid ${lock}) is using ${this.path}.`);
    return async () => {
      await this.statusWrites;
      await lock();
    };
  }

  /** The pid of the agent that is running on this folder. */
  holder(): Promise<number | null> {
    return lockHolder(this.file('lock'));
  }

  async read(): Promise<AgentState> {
    const path = this.file('state.json');
    const json = await unlessMissing(readFile(path, 'utf8'));
    if (json === null) return emptyState();
    let version: unknown;
    try {
      const stored = JSON.parse(json) as { version?: unknown };
      version = stored.version;
      return AgentState.parse(stored);
    } catch {
      // Starting afresh would forget the quarantine, and which patches are ours.
      throw new Error(
        typeof version === 'number' && version > STATE_VERSION
          ? `${path} was written by a newer agent (format ${version}). Run that version, or a later one.`
          : `${path} is damaged. Move it away and enrol again; patches in force will then count as foreign.`,
      );
    }
  }

  write(json: string): Promise<void> {
    return replaceFile(this.file('state.json'), (file) => file.writeFile(json));
  }

  /** A request, because the state belongs to the running agent. */
  async requestLift(patch: string): Promise<void> {
    await mkdir(this.file('unquarantine'), { recursive: true, mode: 0o700 });
    await writeFile(this.file('unquarantine', Name.parse(patch)), '', { mode: 0o600 });
  }

  async pendingLifts(): Promise<string[]> {
    return (await unlessMissing(readdir(this.file('unquarantine')))) ?? [];
  }

  async readStatus(): Promise<Status | null> {
    const json = await unlessMissing(readFile(this.file('status.json'), 'utf8'));
    try {
      return json === null ? null : Status.parse(JSON.parse(json));
    } catch {
      // It is not synced, so a crash may leave it empty.
      return null;
    }
  }

  noteStatus(status: Status, onError: (message: string) => void): void {
    const json = JSON.stringify(status);
    if (json === this.statusJson) return;
    this.statusJson = json;
    const path = this.file('status.json');
    this.statusWrites = this.statusWrites
      .then(async () => {
        if (json !== this.statusJson) return;
        await writeFile(`${path}.new`, json, { mode: 0o600 });
        await rename(`${path}.new`, path);
      })
      .catch((error: unknown) => onError(`${path} was not written: ${errorText(error)}`));
  }

  private file(...names: string[]): string {
    return join(this.path, ...names);
  }
}
