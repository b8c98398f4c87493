import type { VNode } from 'preact';
import type { Client } from '../../protocol/client.js';
import { LIMITS } from '../../protocol/limits.js';
import { Field } from '../parts/form.js';
import { errorText } from '../wording.js';

const MIB = 1024 * 1024;

export function ModuleFilesField({ required = false }: { required?: boolean }): VNode {
  return (
    <Field label="Module files" hint="One for each kernel release: .ko, .ko.xz, .ko.gz or .ko.zst.">
      <input type="file" name="modules" multiple required={required} />
    </Field>
  );
}

export function moduleFilesOf(form: FormData): File[] {
  // With nothing chosen, a form holds one file without a name.
  const files = form
    .getAll('modules')
    .filter((file): file is File => file instanceof File && file.name !== '');
  const oversized = files.find(({ size }) => size > LIMITS.buildBytes);
  if (oversized)
    throw new Error(`${oversized.name} is larger than the limit of ${LIMITS.buildBytes / MIB} MiB.`);
  return files;
}

/** Stops at the first file that is refused, and names it. */
export async function uploadBuilds(client: Client, patch: string, files: File[]): Promise<void> {
  for (const file of files) {
    await client.call('uploadBuild', { params: { name: patch }, bytes: file }).catch((cause: unknown) => {
      throw new Error(`${file.name}: ${errorText(cause)}`, { cause });
    });
  }
}
