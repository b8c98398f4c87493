import type { Command } from 'commander';
import { Lab } from '../../agent/replay/lab.js';
import { TranscriptError } from '../../agent/replay/transcript.js';
import { Catalogue } from '../../protocol/catalogue.js';
import { mistakeAt } from '../../readers/text-error.js';
import { readDocument } from '../files/document.js';
import { FileError } from '../files/input-file.js';
import { readTextFile } from '../files/text-file.js';
import { terminalOf } from '../program.js';

interface ReplayOptions {
  kretprobesConflict: boolean;
  forceDisablesRemoval: boolean;
}

export function register(program: Command): void {
  program
    .command('replay')
    .description("Play a transcript's steps on the in-process kernel, and print the transcript that results.")
    .argument('<catalogue>', "the kernel's functions and the patches that can be loaded, as JSON or YAML")
    .argument('<transcript>', 'steps that start with "$ "; any results in it are ignored')
    .option(
      '--kretprobes-conflict',
      "let kretprobes conflict with patches, as the kernel's manual says",
      false,
    )
    .option('--force-disables-removal', 'let any force pin every patch module, as that manual says', false)
    .addHelpText('after', '\nExample:\n  klpfleet replay modules.json replace.txt | diff replace.txt -')
    .action(
      async (cataloguePath: string, transcriptPath: string, options: ReplayOptions, command: Command) => {
        const lab = new Lab(await readDocument(cataloguePath, Catalogue), options);
        const transcript = await readTextFile(transcriptPath);
        try {
          terminalOf(command).stdout.write(lab.play(transcript));
        } catch (error) {
          if (!(error instanceof TranscriptError)) throw error;
          throw new FileError(mistakeAt(transcriptPath, error.line, error.message));
        }
      },
    );
}
