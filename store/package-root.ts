import { fileURLToPath } from 'node:url';

/** The checkout or the installed package. This file and its bundle in dist/ both lie one folder below it. */
export const PACKAGE_ROOT = fileURLToPath(new URL('..', import.meta.url));
