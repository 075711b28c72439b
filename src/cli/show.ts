import { type Command, Option } from 'commander';
import { incidentDiagram, snapshotDiagram } from '../report/mermaid.js';
import { recordingDiagram } from '../report/recording-diagram.js';
import { formatRecording } from '../report/recording-text.js';
import { formatSnapshot } from '../report/snapshot-text.js';
import { exitHelp } from './exit-codes.js';
import { parseChoice } from './flags.js';
import { type JsonFlag, print, printJson, reportFor } from './output.js';
import { readSaved, type Saved } from './saved.js';

function textOf(item: Saved): string {
  if ('messages' in item) return formatRecording(item);
  return 'verdict' in item ? reportFor(process.stdout, item) : formatSnapshot(item, item.violated);
}

function diagramOf(item: Saved): string {
  if ('messages' in item) return recordingDiagram(item);
  return 'verdict' in item ? incidentDiagram(item) : snapshotDiagram(item);
}

async function show(file: string, flags: JsonFlag & { format: string }): Promise<void> {
  const format = parseChoice(flags.format, '--format', ['text', 'mermaid']);
  const items = await readSaved(file);
  if (flags.json) return printJson(items);
  if (format === 'text') return print(items.map(textOf).join('\n\n') || 'No incidents.');
  // One Mermaid document holds one diagram, so several become Markdown.
  const diagrams = items.map(diagramOf);
  const fenced = diagrams.map((diagram) => `\`\`\`mermaid\n${diagram}\n\`\`\``);
  print((items.length === 1 ? diagrams : fenced).join('\n\n'));
}

export function addShow(program: Command): void {
  program
    .command('show')
    .description('print saved incidents, snapshots or recordings')
    .argument('<file>', 'JSON or JSON lines; - reads standard input')
    .addOption(new Option('--format <format>', 'text or mermaid').default('text').conflicts('json'))
    .option('--json', 'print what the file holds as one checked JSON array')
    .addHelpText('after', exitHelp('the file was shown'))
    .action(show);
}
