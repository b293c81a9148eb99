import { Command } from 'commander';

/** A command whose help can end in examples. Its subcommands are of this class too. */
export class CliCommand extends Command {
  override createCommand(name?: string): CliCommand {
    return new CliCommand(name);
  }

  /** Takes command lines, each under its purpose. */
  examples(lines: Record<string, string>): this {
    const blocks = Object.entries(lines).map(([purpose, line]) => `  # ${purpose}\n  ${line}`);
    return this.addHelpText('after', `\nExamples:\n${blocks.join('\n\n')}`);
  }
}
