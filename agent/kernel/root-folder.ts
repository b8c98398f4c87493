import { folder } from './file-tree.js';
import type { Kernel } from './kernel.js';
import { procfs } from './procfs.js';
import { sysfs } from './sysfs.js';

export const rootFolder = folder<Kernel>({ sys: sysfs, proc: procfs });
