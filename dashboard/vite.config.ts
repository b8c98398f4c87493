import { defineConfig } from 'vite';

export default defineConfig({
  root: import.meta.dirname,
  // A proxy may serve klpfleet under a path.
  base: './',
  build: {
    outDir: '../dist/dashboard',
    emptyOutDir: true,
    // The Content-Security-Policy allows no data: URLs.
    assetsInlineLimit: 0,
    // The first versions with both light-dark() and AbortSignal.any().
    target: ['chrome123', 'firefox124', 'safari17.5'],
    license: { fileName: 'licenses.md' },
  },
  server: { proxy: { '/v1': process.env.KLPFLEET_URL ?? 'http://127.0.0.1:8080' } },
});
