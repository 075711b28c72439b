import type { VNode } from 'preact';
import { plain } from '../report/terminal.js';

export function Warning({ text }: { text: string | undefined }): VNode | null {
  return text ? (
    <p class="card edged warn" role="alert">
      {plain(text)}
    </p>
  ) : null;
}
