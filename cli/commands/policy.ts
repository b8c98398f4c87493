import type { Command } from 'commander';
import { agoText } from '../../phrases/time.js';
import { type NamedPolicy, Policy } from '../../protocol/policy.js';
import { Name } from '../../protocol/text.js';
import { policyYaml } from '../../readers/policy.js';
import { readDocument } from '../files/document.js';
import { checked } from '../flags.js';
import {
  sessionAction,
  listCommand,
  localCommand,
  serverCommand,
  type Session,
  withExamples,
} from '../operator/session.js';
import { type Line, table } from '../views/layout.js';

/** As a file that `policy set` takes again. */
function policyView(policy: Policy): Line[] {
  return policyYaml(policy)
    .trimEnd()
    .split('\n')
    .map((line) => [line]);
}

function policyTable(policies: NamedPolicy[]): Line[] {
  return table(
    ['NAME', 'WAVES', 'SOAK', 'MAX FAILURES', 'ON FAILURE', 'UPDATED'],
    policies.map(({ name, policy, updatedAt }) => [
      name,
      policy.waves.join(','),
      policy.soak,
      policy.maxFailures,
      policy.onFailure,
      agoText(updatedAt),
    ]),
  );
}

async function set(session: Session, name: string, path: string): Promise<void> {
  const body = await readDocument(path, Policy);
  session.show(await session.client.call('putPolicy', { params: { name }, body }), `Stored policy ${name}.`);
}

async function check(session: Session, path: string | undefined): Promise<void> {
  const policy = path === undefined ? Policy.parse({}) : await readDocument(path, Policy);
  session.show(policy, policyView(policy));
}

function list(session: Session): Promise<void> {
  return session.showList('policies', (query) => session.client.call('listPolicies', { query }), policyTable);
}

async function show(session: Session, name: string): Promise<void> {
  const named = await session.client.call('getPolicy', { params: { name } });
  session.show(named, policyView(named.policy));
}

async function remove(session: Session, name: string): Promise<void> {
  await session.client.call('deletePolicy', { params: { name } });
  session.show({ name, deleted: true }, `Deleted policy ${name}.`);
}

export function register(program: Command): void {
  const group = withExamples(program.command('policy'), [
    'policy check > careful.yaml',
    'policy set careful careful.yaml',
  ]).description('Store and check policies, which say how carefully to roll out.');
  const named = (verb: string): Command =>
    group.command(verb).argument('<name>', "the policy's name", checked(Name));

  serverCommand(named('set'), 'Store a policy, replacing one of that name', [
    'policy set careful careful.yaml',
  ])
    .argument('<file>', 'YAML or JSON')
    .action(sessionAction(set));
  localCommand(group.command('check [file]'), 'Print a policy file with its defaults filled in (no server)', [
    'policy check careful.yaml',
    'policy check > defaults.yaml',
  ]).action(sessionAction(check));
  listCommand(group.command('list'), 'List policies', ['policy list']).action(sessionAction(list));
  serverCommand(named('show'), 'Print a policy as YAML', ['policy show careful > careful.yaml']).action(
    sessionAction(show),
  );
  serverCommand(named('delete'), 'Delete a policy; rollouts keep their copies', [
    'policy delete careful',
  ]).action(sessionAction(remove));
}
