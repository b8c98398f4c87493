import { chmod, cp, mkdir, readFile, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { createClient } from '../../protocol/client.js';
import { freePort, startEmbeddedPostgres } from '../../store/embedded/postgres.js';
import { PACKAGE_ROOT } from '../../store/package-root.js';
import { eventually } from '../support/control-plane.js';
import { query } from '../support/postgres-query.js';
import { startRedis } from '../support/redis.js';
import { scratchFolder } from '../support/scratch-folder.js';
import { shell } from './shell.js';

const SCALE: Record<string, number> = { agent: 2 };

let services: Record<string, any>;
let image: string[];

/** The arguments of each of the final stage's instructions of this kind. */
function instructions(kind: string) {
  return image.filter((line) => line.startsWith(`${kind} `)).map((line) => line.slice(kind.length + 1));
}

beforeAll(async () => {
  const config = ['docker-compose', 'config'];
  const text = await shell({ onTestFinished: () => {} })
    .run(config, { cwd: PACKAGE_ROOT })
    .catch((cause) => {
      throw new Error(`${cause.message}\nThis test needs: apt-get install docker-compose`, { cause });
    });
  ({ services } = parse(text));
  image = (await readFile(join(PACKAGE_ROOT, 'Dockerfile'), 'utf8'))
    .split(/^FROM /m)
    .at(-1)!
    .split('\n');
});

test('only the API is published, and only on loopback; agents can scale; the image is not root', () => {
  const published = Object.entries(services).filter(([, service]) => service.ports ?? service.network_mode);
  expect(published.map(([name, { ports }]) => [name, ports])).toEqual([
    [
      'api',
      [
        expect.toBeOneOf([
          expect.stringMatching(/^127\.0\.0\.1:/),
          expect.objectContaining({ host_ip: '127.0.0.1' }),
        ]),
      ],
    ],
  ]);
  expect([services.agent.container_name, services.agent.volumes]).toEqual([undefined, undefined]);
  expect(instructions('USER')).toEqual(['node']);
});

/** Only what the Dockerfile copies, so that a file which it forgets is missed here too. */
async function layOutImage(root: string) {
  await mkdir(join(root, 'bin'), { recursive: true });
  for (const line of instructions('COPY')) {
    for (const [, name] of line.matchAll(/\/opt\/klpfleet\/(\S+)/g)) {
      const [from, to] = [join(PACKAGE_ROOT, name!), join(root, name!)];
      await (name === 'node_modules' ? symlink(from, to) : cp(from, to, { recursive: true }));
    }
  }
  await chmod(join(root, 'dist/klpfleet.js'), 0o755);
  await symlink(join(root, 'dist/klpfleet.js'), join(root, 'bin/klpfleet'));
}

test("each service's own command and environment, run as local processes, finish the rollout", async (context) => {
  const scratch = await scratchFolder();
  const cwd = join(scratch, 'image');
  await layOutImage(cwd);

  const postgres = await startEmbeddedPostgres({ folder: join(scratch, 'postgres'), durable: false });
  onTestFinished(postgres.stop);
  const { POSTGRES_USER, POSTGRES_PASSWORD, POSTGRES_DB } = services.postgres.environment;
  await query(postgres.url, `CREATE DATABASE ${POSTGRES_DB}`);
  await query(postgres.url, `ALTER ROLE ${POSTGRES_USER} PASSWORD '${POSTGRES_PASSWORD}'`);
  const redis = await startRedis(services.redis.command.slice(1));
  onTestFinished(redis.stop);
  expect(services.redis.command.join(' ')).toContain('--maxmemory-policy noeviction');

  const imageEnvironment = Object.fromEntries(
    instructions('ENV')
      .join(' ')
      .split(' ')
      .map((pair) => pair.split('=')),
  );
  const apiPort = await freePort();
  /** Stands in for a container's own network and disk. */
  const local = (text: string, container: string) =>
    text
      .replace('postgres:5432', `127.0.0.1:${postgres.port}`)
      .replace('redis://redis:6379', redis.url)
      .replace(`api:${imageEnvironment.KLPFLEET_PORT}`, `127.0.0.1:${apiPort}`)
      .replace(/^0\.0\.0\.0$/, '127.0.0.1')
      .replace(/^8080$/, `${apiPort}`)
      .replace('/var/lib/klpfleet', join(scratch, container));

  const { start, run } = shell(context);
  function inContainer(name: string, index: number) {
    const { entrypoint = JSON.parse(instructions('ENTRYPOINT')[0]!), command, environment } = services[name];
    const variables = Object.entries<string>({ ...imageEnvironment, ...environment });
    const env = Object.fromEntries(variables.map(([key, value]) => [key, local(value, name + index)]));
    const options = { cwd, env: { ...env, PATH: `${cwd}/bin:${process.env.PATH}` } };
    return { options, command: [...entrypoint, ...command].map((word) => local(word, name + index)) };
  }

  const started = new Map<string, ReturnType<typeof start>[]>([
    ['postgres', []],
    ['redis', []],
  ]);
  const healthcheck = JSON.parse(instructions('HEALTHCHECK')[0]!.split(' CMD ')[1]!);
  const isHealthy = (name: string) =>
    run(healthcheck, inContainer(name, 0).options).then(
      () => true,
      () => false,
    );
  async function up(name: string) {
    if (started.has(name)) return;
    for (const [other, { condition }] of Object.entries<any>(services[name].depends_on)) {
      await up(other);
      for (const container of started.get(other)!) {
        if (condition === 'service_completed_successfully') await container.succeeds();
        if (condition !== 'service_healthy') continue;
        await container.prints(/listening/);
        expect(await isHealthy(other)).toBe(true);
      }
    }
    const containers = Array.from({ length: SCALE[name] ?? 1 }, (_, index) => inContainer(name, index));
    started.set(
      name,
      containers.map(({ command, options }) => start(command, options)),
    );
  }
  expect(await isHealthy('api')).toBe(false);
  for (const name of Object.keys(services)) await up(name);

  expect(await started.get('rollout')![0]!.succeeds()).toContain('succeeded');
  const client = createClient(`http://127.0.0.1:${apiPort}`, services.rollout.environment.KLPFLEET_TOKEN);
  await eventually(
    () => client.call('getFleet', {}),
    ({ statuses }) => statuses.patched['in-process'] === 202,
  );
  expect(Number(await redis.command('GET', 'klpfleet:rollouts:id'))).toBeGreaterThan(0);

  // A second `up` runs it again.
  const { command, options } = inContainer('rollout', 0);
  await run(command, options);
  expect((await client.call('listRollouts', {})).items).toHaveLength(1);
});
