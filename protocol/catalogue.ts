import * as z from 'zod';
import { LIMITS } from './limits.js';
import { ModuleName, PatchFunc, PatchObject, PatchState, SymbolName } from './livepatch.js';

export const FUNCTIONS_PER_OBJECT = 100_000;

export const KernelFunction = z.strictObject({
  name: SymbolName,
  /** It has no ftrace site. */
  notrace: z.boolean().optional(),
  /** Its ftrace site comes after its prologue, too late to redirect it. */
  lateSite: z.boolean().optional(),
});
export type KernelFunction = z.infer<typeof KernelFunction>;

const FUNCTION_HINT = 'must be OBJECT:NAME or OBJECT:NAME,POSITION, such as vmlinux:vfs_write';
const FUNCTION_PATTERN = /^([\w-]{1,55}):([A-Za-z_.$][\w.$]{0,511})(?:,([1-9]\d{0,4}))?$/;
export const FunctionName = z.string(FUNCTION_HINT).regex(FUNCTION_PATTERN, FUNCTION_HINT);

/** One function of one object. `position` tells equal names apart, from 1. */
export interface FunctionRef {
  readonly object: string;
  readonly name: string;
  readonly position: number;
}

export function functionRef(text: string): FunctionRef {
  const [, object, name, position = '1'] = FUNCTION_PATTERN.exec(text) ?? [];
  if (object === undefined || name === undefined) throw new Error(`"${text}" ${FUNCTION_HINT}`);
  return { object, name, position: Number(position) };
}

export const CataloguePatch = z.strictObject({
  replace: z.boolean().default(false),
  states: z.array(PatchState).max(LIMITS.states).default([]),
  objects: z
    .array(
      PatchObject.extend({
        /** Local symbols of this object that the new code uses. */
        relocations: z.array(PatchFunc).max(LIMITS.funcsPerObject).optional(),
      }),
    )
    .max(LIMITS.objects),
});
export type CataloguePatch = z.infer<typeof CataloguePatch>;

const Functions = z.array(KernelFunction).max(FUNCTIONS_PER_OBJECT);

/** A kernel's functions, in symbol table order, and the livepatch modules that can be loaded into it. */
export const Catalogue = z
  .strictObject({
    vmlinux: Functions.default([]),
    modules: z.record(ModuleName, Functions).default({}),
    patches: z.record(ModuleName, CataloguePatch).default({}),
  })
  .superRefine(({ modules, patches }, context) => {
    const refuse = (message: string, ...path: string[]): void =>
      context.addIssue({ code: 'custom', path, message });
    if ('vmlinux' in modules) refuse('vmlinux is not a module', 'modules', 'vmlinux');
    for (const name of Object.keys(patches)) {
      if (name === 'vmlinux' || Object.hasOwn(modules, name)) {
        refuse('another object has this name', 'patches', name);
      }
    }
  });
export type Catalogue = z.infer<typeof Catalogue>;
