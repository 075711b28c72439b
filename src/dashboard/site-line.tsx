import type { VNode } from 'preact';
import type { Site } from '../protocol/incident.js';
import { siteText } from '../report/rows.js';
import { plain } from '../report/terminal.js';

export function SiteLine({ text, site }: { text: string; site?: Site | undefined }): VNode {
  return (
    <div>
      {plain(text)} {site && <code class="site">at {plain(siteText(site))}</code>}
    </div>
  );
}
