import type { Command } from 'commander';
import { Document, isScalar, visit } from 'yaml';
import { type NamedPolicy, Policy } from '../../protocol/policy.js';
import { Name } from '../../protocol/text.js';
import { readDocument } from '../files/document.js';
import { checked } from '../flags.js';
import {
  acting,
  listCommand,
  localCommand,
  serverCommand,
  type Session,
  withExamples,
} from '../operator/session.js';
import { type Line, table } from '../views/layout.js';
import { agoText } from '../views/wording.js';

/** As a file that `policy set` takes again. */
function policyView(policy: Policy): Line[] {
  // Parsed again for the order of its keys; and as YAML 1.1, which quotes 22:00 for other tools' sake.
  const document = new Document(Policy.safeParse(policy).data ?? policy, { version: '1.1' });
  visit(document, { Seq: (_, list) => void (list.flow = list.items.every(isScalar)) });
  const yaml = document.toString({ flowCollectionPadding: false, directives: false });
  return yaml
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
    .action(acting(set));
  localCommand(group.command('check [file]'), 'Print a policy file with its defaults filled in (no server)', [
    'policy check careful.yaml',
    'policy check > defaults.yaml',
  ]).action(acting(check));
  listCommand(group.command('list'), 'List policies', ['policy list']).action(acting(list));
  serverCommand(named('show'), 'Print a policy as YAML', ['policy show careful > careful.yaml']).action(
    acting(show),
  );
  serverCommand(named('delete'), 'Delete a policy; rollouts keep their copies', [
    'policy delete careful',
  ]).action(acting(remove));
}
