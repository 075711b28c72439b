/** Whether `url` is one of `files`, each of which starts with its package's name. */
export function isFile(url: string, files: readonly string[]): boolean {
  const [path = ''] = url.split(/[?#]/, 1);
  return files.some((file) => path.endsWith(`/node_modules/${file}`));
}

/**
 * Takes off the mark of an earlier loader, which may belong to another copy of import-in-the-middle
 * and would then never call our hook.
 */
export function unmarked<Resolved extends { url: string }>(resolved: Resolved): Resolved {
  return { ...resolved, url: resolved.url.replace(/\?iitm=true$/, '') };
}
