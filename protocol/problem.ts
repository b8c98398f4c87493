import * as z from 'zod';

/** RFC 9457. `code` is a stable word for scripts, and `errors` names each invalid field. */
export const Problem = z.object({
  type: z.string(),
  title: z.string(),
  status: z.int(),
  detail: z.string(),
  code: z.string(),
  errors: z.array(z.object({ field: z.string(), message: z.string() })).optional(),
});
export type Problem = z.infer<typeof Problem>;

/** A request that cannot be met, with the status and the words that its sender should get. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    detail: string,
    readonly errors?: Problem['errors'],
  ) {
    super(detail);
    this.name = 'Refusal';
  }
}

export function notFound(what: string, key: string): Refusal {
  return new Refusal(404, 'not-found', `There is no ${what} "${key}".`);
}

export interface FieldError {
  path: PropertyKey[];
  /** Such as `policy.waves[2]`. */
  field: string;
  message: string;
}

function fieldError(path: PropertyKey[], message: string): FieldError {
  const field = path.map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`)).join('');
  return { path, field: field.replace(/^\./, ''), message };
}

/** Turns zod's issues into one field and one cause each, looking through unions and record keys. */
export function fieldErrors(issues: readonly z.core.$ZodIssue[], prefix: PropertyKey[] = []): FieldError[] {
  return issues.flatMap((issue) => {
    const path = [...prefix, ...issue.path];
    if (issue.code === 'unrecognized_keys')
      return issue.keys.map((key) => fieldError([...path, key], 'unknown key'));
    if (issue.code === 'invalid_key') return fieldErrors(issue.issues, path);
    if (issue.code === 'invalid_union') {
      const meant = issue.errors.find((branch) =>
        branch.some((inner) => inner.code !== 'invalid_type' || inner.path.length > 0),
      );
      if (meant) return fieldErrors(meant, path);
    }
    return [fieldError(path, issue.message)];
  });
}
