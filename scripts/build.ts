// Builds dist/: the command line, the agent as one file, and the dashboard.
import { chmod, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { build as bundle } from 'esbuild';
import { build as vite } from 'vite';
import { PACKAGE_ROOT } from '../store/package-root.js';
import { bundleAgent, NODE_BUNDLE } from './agent-bundle.js';

const DIST = join(PACKAGE_ROOT, 'dist');

await rm(DIST, { recursive: true, force: true });
await Promise.all([
  // A command loads only its own chunks. They all lie in dist/ itself, which PACKAGE_ROOT relies on.
  bundle({
    ...NODE_BUNDLE,
    entryPoints: { klpfleet: 'cli/main.ts' },
    outdir: DIST,
    splitting: true,
    packages: 'external',
    banner: { js: '#!/usr/bin/env node' },
  }),
  bundleAgent(join(DIST, 'klpfleet-agent.mjs')),
  vite({ configFile: join(PACKAGE_ROOT, 'dashboard', 'vite.config.ts'), logLevel: 'warn' }),
]);
await chmod(join(DIST, 'klpfleet.js'), 0o755);
