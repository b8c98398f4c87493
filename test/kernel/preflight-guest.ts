// Runs inside the guest, bundled. Node is slow to start there, so one process answers every request.
import { readFile, writeFile } from 'node:fs/promises';
import { bootClock, LinuxHost } from '../../agent/host/linux-host.js';
import { readLivepatches } from '../../agent/inspect/livepatches.js';
import { forecastPatch } from '../../agent/preflight/forecast.js';
import { readInstalledSymbols } from '../../kmod/installed-module.js';
import type { DesiredPatch } from '../../protocol/desired.js';

const [requests = '', answers = ''] = process.argv.slice(2);
const host: LinuxHost = new LinuxHost({
  installedSymbols: (module) => readInstalledSymbols(`/lib/modules/${host.release}`, module),
});

async function answer(request: string) {
  const { patch, own }: { patch: DesiredPatch; own: DesiredPatch[] } = JSON.parse(request);
  const modules = own.map((one) => ({ patch: one, buildId: null }) as any);
  const { patches: loaded } = await readLivepatches(host, modules);
  return forecastPatch({ host, clock: bootClock, patch, loaded, own, replaceForeign: false });
}

for (;;) {
  const forecast = await answer(await readFile(requests, 'utf8')).catch((error) => ({ error: error.stack }));
  await writeFile(answers, JSON.stringify(forecast));
}
