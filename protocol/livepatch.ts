import * as z from 'zod';
import { LIMITS } from './limits.js';

export const SymbolName = z
  .string()
  .max(LIMITS.symbolLength)
  .regex(/^[A-Za-z_.$][A-Za-z0-9_.$]*$/, 'must be a kernel symbol name');

export const ModuleName = z
  .string()
  .regex(/^[A-Za-z0-9_][A-Za-z0-9_-]{0,54}$/, 'must be a module name: up to 55 letters, digits, "_" and "-"');

export const PatchFunc = z.strictObject({
  name: SymbolName,
  /** Which of several symbols with this name, from 1. Absent or 0: the name must be unique. */
  sympos: z.int().min(0).max(65_535).optional(),
});
export type PatchFunc = z.infer<typeof PatchFunc>;

/** `vmlinux` or a module, and the functions that a patch redirects in it. */
export const PatchObject = z.strictObject({
  name: ModuleName,
  funcs: z.array(PatchFunc).max(LIMITS.funcsPerObject),
  callbacks: z.boolean().optional(),
  prePatchError: z
    .string()
    .regex(/^E[A-Z0-9]{1,15}$/, 'must be an errno name such as ENODEV')
    .optional(),
});
export type PatchObject = z.infer<typeof PatchObject>;
export const PatchObjects = z.array(PatchObject).min(1).max(LIMITS.objects);

export const PatchState = z.strictObject({ id: z.int().min(1), version: z.int().min(0) });
export type PatchState = z.infer<typeof PatchState>;
export const PatchStates = z.array(PatchState).max(LIMITS.states);
