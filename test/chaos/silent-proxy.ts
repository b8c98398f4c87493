import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

/** A TCP relay to a server on loopback. `url` is the server's, with the relay's port. */
export async function silentProxy(serverUrl: string) {
  let target = new URL(serverUrl);
  const sockets = new Set<Socket>();
  let silenceOpen: (() => void)[] = [];
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port: Number(target.port), allowHalfOpen: true, noDelay: true });
    let silent = false;
    silenceOpen.push(() => (silent = true));
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      sockets.add(from);
      from.on('data', (chunk) => silent || to.write(chunk));
      from.on('end', () => silent || to.end());
      from.on('error', () => silent || to.destroy());
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const url = new URL(serverUrl);
  url.port = `${(server.address() as AddressInfo).port}`;
  return {
    url: url.href,
    /** Nothing passes on the open connections from now on, not even their end. New ones work, and go to `next`. */
    silence(next = serverUrl) {
      for (const silence of silenceOpen) silence();
      silenceOpen = [];
      target = new URL(next);
    },
  };
}
