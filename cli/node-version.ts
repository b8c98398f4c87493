// Importing this ends the process on a Node that is too old. It must be evaluated before any other module, so it
// imports nothing, and keeps to what old versions of Node have.

/** `EXIT.invalid`, which the systemd unit does not restart. */
const WRONG_SETTING = 2;

const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
// 21 and 22.0 to 22.2 came out before `process.getBuiltinModule`, which 20.19 has.
if (!(major > 22 || (major === 22 && minor >= 3) || (major === 20 && minor >= 19))) {
  process.stderr.write(
    `error: klpfleet needs Node 20.19 or a later 20, or Node 22.3 or later. ${process.execPath} is Node ${process.versions.node}.\n`,
  );
  process.exit(WRONG_SETTING);
}

export {};
