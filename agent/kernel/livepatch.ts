import { KernelError, onRefusal } from './kernel-error.js';
import { ObjectPatcher, type PatcherParts } from './object-patcher.js';
import { folderName, type Patch, type PatchedObject } from './patch.js';
import { VMLINUX, type SymbolTable } from './symbol-table.js';
import { isCompatible } from './system-state.js';
import { Transition, type TransitionParts } from './transition.js';

export interface LivepatchParts extends PatcherParts, TransitionParts {
  readonly objects: ReadonlyMap<string, SymbolTable>;
  readonly forceDisablesRemoval: boolean;
}

/** The life cycle of patches, and of their objects as modules come and go. */
export class Livepatch {
  /** Oldest first. These are the ones in sysfs, and each holds a reference on its module. */
  readonly patches: Patch[] = [];
  transition: Transition | null = null;
  private readonly patcher: ObjectPatcher;
  private everForced = false;

  constructor(private readonly parts: LivepatchParts) {
    this.patcher = new ObjectPatcher(parts, this.patches);
  }

  /** A patch is checked in full before an open transition is noticed, so EBUSY is the last refusal. */
  enable(patch: Patch): void {
    const { log, scheduler } = this.parts;
    scheduler.catchUpAll();
    this.check(patch);
    if (this.transition) throw new KernelError('EBUSY', 'in-transition', this.transition.patch.module);

    this.patches.push(patch);
    log.livepatch('notice', `enabling patch '${patch.module}'`);
    const transition = (this.transition = new Transition(this.parts, patch, 'patching'));
    onRefusal(
      () => patch.objects.filter(({ present }) => present).forEach((object) => this.apply(object)),
      () => {
        log.livepatch('warning', `failed to enable patch '${patch.module}'`);
        log.livepatch('debug', `'${patch.module}': canceling patching transition, going to unpatch`);
        transition.direction = 'unpatching';
        this.complete(transition);
      },
    );
    transition.start();
    this.tryComplete();
  }

  /** A write to `enabled`: it reverses the patch's own transition, or starts to disable the patch. */
  setEnabled(patch: Patch, enabled: boolean): void {
    if (patch.enabled === enabled) throw new KernelError('EINVAL', 'invalid', patch.module);
    this.parts.scheduler.catchUpAll();
    if (this.transition?.patch === patch) return this.transition.reverse();
    if (this.transition) throw new KernelError('EBUSY', 'in-transition', this.transition.patch.module);

    this.transition = new Transition(this.parts, patch, 'unpatching');
    for (const object of patch.objects) if (object.patched) this.patcher.preUnpatch(object);
    this.transition.start();
    this.tryComplete();
  }

  /** Pins the modules whose code is on its way out, since a forced task may still be in it. */
  force(patch: Patch): void {
    if (this.transition?.patch !== patch) throw new KernelError('EINVAL', 'invalid', patch.module);
    this.parts.scheduler.catchUpAll();
    this.transition.force();
    this.everForced = true;
    if (this.transition.direction === 'unpatching') patch.pinned = true;
    else if (patch.replace) for (const other of this.patches) other.pinned ||= other !== patch;
  }

  tryComplete(): void {
    if (this.transition?.tryTasks()) this.complete(this.transition);
  }

  /** Patches a module before its code can run. One patch that cannot apply keeps the module out. */
  moduleArrives(symbols: SymbolTable): void {
    const module = symbols.object;
    const objects = this.objectsNamed(module);
    objects.forEach((object, index) =>
      onRefusal(
        () => this.applyLate(object, symbols),
        () => {
          this.parts.log.livepatch(
            'warning',
            `patch '${object.patch.module}' failed for module '${module}', refusing to load module '${module}'`,
          );
          this.patcher.unbind(object);
          objects.slice(0, index).forEach((applied) => this.revert(applied));
        },
      ),
    );
  }

  moduleLeaves(module: string): void {
    this.objectsNamed(module).forEach((object) => this.revert(object));
  }

  private check(patch: Patch): void {
    const { log, objects } = this.parts;
    // The module loader does these, before the patch's own init function runs.
    for (const object of patch.objects) {
      const symbols = object.name === VMLINUX && objects.get(VMLINUX);
      if (symbols) this.patcher.relocate(object, symbols);
    }
    if (!isCompatible(this.patches, patch)) {
      log.livepatch(
        'error',
        `Livepatch patch (${patch.module}) is not compatible with the already installed livepatches.`,
      );
      throw new KernelError('EINVAL', 'incompatible-state', patch.module);
    }
    if (patch.replace) this.patches.forEach((older) => patch.addNops(older));

    const folders = new Set<string>();
    for (const object of patch.objects) {
      for (const folder of [
        object.name,
        ...object.funcs.map((func) => `${object.name}/${folderName(func)}`),
      ]) {
        if (folders.has(folder)) {
          log.print(
            'warning',
            `sysfs: cannot create duplicate filename '/kernel/livepatch/${patch.module}/${folder}'`,
          );
          throw new KernelError('EEXIST', 'duplicate-entry', folder);
        }
        folders.add(folder);
      }
      const symbols = objects.get(object.name);
      if (symbols) this.patcher.bind(object, symbols);
    }
  }

  private apply(object: PatchedObject): void {
    this.patcher.prePatch(object);
    onRefusal(
      () => this.patcher.patch(object),
      () => this.parts.log.livepatch('warning', `failed to patch object '${object.name}'`),
    );
  }

  private applyLate(object: PatchedObject, symbols: SymbolTable): void {
    const { log } = this.parts;
    const { patch, name } = object;
    onRefusal(
      () => this.patcher.bind(object, symbols),
      ({ code }) =>
        log.livepatch(
          'warning',
          `failed to initialize patch '${patch.module}' for module '${name}' (${code})`,
        ),
    );
    log.livepatch('notice', `applying patch '${patch.module}' to loading module '${name}'`);
    this.patcher.prePatch(object);
    onRefusal(
      () => this.patcher.patch(object),
      ({ code }) => {
        log.livepatch('warning', `failed to apply patch '${patch.module}' to module '${name}' (${code})`);
        this.patcher.postUnpatch(object);
      },
    );
    // An open transition runs this callback itself, when it completes.
    if (!patch.inTransition) this.patcher.postPatch(object);
  }

  private revert(object: PatchedObject): void {
    const { patch, name } = object;
    if (!patch.inTransition) this.patcher.preUnpatch(object);
    this.parts.log.livepatch('notice', `reverting patch '${patch.module}' on unloading module '${name}'`);
    this.patcher.unpatch(object);
    this.patcher.postUnpatch(object);
    this.patcher.unbind(object);
  }

  private complete(transition: Transition): void {
    const { patch, direction } = transition;
    const { log, forceDisablesRemoval } = this.parts;
    log.livepatch('debug', `'${patch.module}': completing ${direction} transition`);

    // Patches stacked on top of a cumulative one stay, should it be disabled and then reversed.
    const replaced = patch.replace ? this.patches.slice(0, this.patches.indexOf(patch)) : [];
    const leaving = direction === 'patching' ? replaced : [patch];
    for (const { objects } of leaving) objects.forEach((object) => this.patcher.unpatch(object));
    if (direction === 'patching') this.patcher.discardNops(patch);
    transition.end();

    // Replaced patches run no callbacks, and stay listed until here so that their states can be taken over.
    for (const object of patch.objects.filter(({ present }) => present)) {
      if (direction === 'patching') this.patcher.postPatch(object);
      else this.patcher.postUnpatch(object);
    }
    log.livepatch('notice', `'${patch.module}': ${direction} complete`);
    this.transition = null;

    for (const gone of leaving) {
      gone.enabled = false;
      gone.pinned ||= this.everForced && forceDisablesRemoval;
      this.patches.splice(this.patches.indexOf(gone), 1);
    }
  }

  private objectsNamed(module: string): PatchedObject[] {
    return this.patches.flatMap(({ objects }) => objects.filter(({ name }) => name === module));
  }
}
