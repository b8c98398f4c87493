import { readFile } from 'node:fs/promises';
import { PrismaPg } from '@prisma/adapter-pg';
import { bindMigrationAwareSqlAdapterFactory } from '@prisma/driver-adapter-utils';
import type { SchemaEngine as Engine } from '@prisma/schema-engine-wasm';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

interface Bindings {
  SchemaEngine: typeof Engine;
  __wbg_set_wasm(exports: unknown): void;
}

// Node has this global, but its types come only with the browser's library.
declare const WebAssembly: {
  instantiate(bytes: Uint8Array, imports: object): Promise<{ instance: { exports: unknown } }>;
};

const BINDINGS = '@prisma/schema-engine-wasm/schema_engine_bg';
let loaded: Promise<Bindings> | undefined;

/** The package's own entry imports its WebAssembly as a module, which needs a bundler. */
async function loadEngine(): Promise<Bindings> {
  const bindings = (await import(BINDINGS)) as Bindings;
  const folder = dirname(createRequire(import.meta.url).resolve(BINDINGS));
  const bytes = await readFile(join(folder, 'schema_engine_bg.wasm'));
  const { instance } = await WebAssembly.instantiate(bytes, { './schema_engine_bg.js': bindings });
  bindings.__wbg_set_wasm(instance.exports);
  return bindings;
}

function target(schema: string | null): Parameters<Engine['diff']>[0]['from'] {
  if (schema === null) return { tag: 'empty' };
  return { tag: 'schemaDatamodel', files: [{ path: 'schema.prisma', content: schema }] };
}

/** The SQL that leads from one Prisma schema to another. The engine only asks `url` which dialect it speaks. */
export async function schemaDiff(url: string, from: string | null, to: string): Promise<string> {
  const { SchemaEngine } = await (loaded ??= loadEngine());
  const adapter = bindMigrationAwareSqlAdapterFactory(
    new PrismaPg({ connectionString: url, idleTimeoutMillis: 1 }, { schema: 'public' }),
  );
  const engine = await SchemaEngine.new({ datamodels: [['schema.prisma', to]] }, () => {}, adapter);
  const { stdout } = await engine.diff({
    from: target(from),
    to: target(to),
    script: true,
    exitCode: false,
    filters: { externalTables: [], externalEnums: [] },
  });
  return stdout ?? '';
}
