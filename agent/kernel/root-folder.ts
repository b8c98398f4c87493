import { folder, type Folder } from './file-tree.js';
import type { Kernel } from './kernel.js';
import { procfs } from './procfs.js';
import { sysfs } from './sysfs.js';

export function rootFolder(kernel: Kernel): Folder {
  return folder({ sys: () => sysfs(kernel), proc: () => procfs(kernel) });
}
