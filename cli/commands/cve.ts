import { writeFile } from 'node:fs/promises';
import type { Command } from 'commander';
import { type Cve, type CveQuery, Exposure } from '../../protocol/coverage.js';
import { CveId } from '../../protocol/text.js';
import { CommandFailure, EXIT } from '../failure.js';
import { checked } from '../flags.js';
import {
  sessionAction,
  choiceOption,
  collect,
  listCommand,
  type Paging,
  serverCommand,
  type Session,
  withExamples,
} from '../operator/session.js';
import { safeText } from '../terminal.js';
import { cveNodeTable, cveTable } from '../views/coverage.js';
import { paragraphs } from '../views/layout.js';
import { tallyText } from '../views/wording.js';

function list(session: Session): Promise<void> {
  return session.showList('CVEs', (query) => session.client.call('listCves', { query }), cveTable);
}

async function show(session: Session, id: string, flags: CveQuery & { check?: boolean }): Promise<void> {
  const { exposure, check } = flags;
  const pageOf = (paging: Paging): Promise<Cve> =>
    session.client.call('getCve', { params: { id }, query: { ...paging, exposure } });
  const cve = { ...(await pageOf({ limit: 1 })), ...(await collect(pageOf, flags)) };
  session.show(cve, paragraphs(cveTable([cve]), cveNodeTable(cve.items)));
  if (cve.next !== null && !session.json)
    session.note('There are more nodes: raise --limit, or use "cve export".');
  const { exposed, unknown } = cve.counts;
  if (!check || exposed.total + unknown.total === 0) return;
  const message = `Not every node is protected from ${id}: ${tallyText(exposed)} exposed, ${tallyText(unknown)} unknown.`;
  throw new CommandFailure(message, EXIT.trouble);
}

async function exportCsv(session: Session, id: string, { output }: { output?: string }): Promise<void> {
  if (session.json && output === undefined) {
    throw new CommandFailure('An export is CSV. For JSON, use "cve show --json".', EXIT.invalid);
  }
  // Read whole before it is written, so that a broken connection leaves no report that looks complete.
  const csv = Buffer.from(await (await session.client.open('exportCve', { params: { id } })).arrayBuffer());
  if (output !== undefined) {
    await writeFile(output, csv);
    return session.show({ id, file: output }, `Wrote ${output}`);
  }
  const { stdout } = session.terminal;
  stdout.write(stdout.isTTY ? safeText(csv.toString().replaceAll('\r\n', '\n')) : csv.toString());
}

export function register(program: Command): void {
  const group = withExamples(program.command('cve'), ['cve list', 'cve show CVE-2024-1086']).description(
    'See which nodes are protected from a CVE.',
  );
  const named = (verb: string): Command =>
    group.command(verb).argument('<cve>', 'such as CVE-2024-1086', checked(CveId));

  listCommand(group.command('list'), 'List the CVEs that patches close', ['cve list']).action(
    sessionAction(list),
  );
  const examples = ['cve show CVE-2024-1086 --exposure exposed', 'cve show CVE-2024-1086 --check'];
  listCommand(named('show'), 'Count and list protected, exposed and unknown nodes', examples, 50)
    .addOption(choiceOption('--exposure <exposure>', 'list only these nodes', Exposure))
    .option('--check', 'exit with 3 unless every node is protected')
    .action(sessionAction(show));
  serverCommand(named('export'), "Write every node's exposure as CSV that is safe in a spreadsheet", [
    'cve export CVE-2024-1086 --output coverage.csv',
  ])
    .option('-o, --output <file>', 'instead of stdout')
    .action(sessionAction(exportCsv));
}
