/** Whether `url` is one of `files`, each of which starts with its package's name. */
export function isFile(url: string, files: readonly string[]): boolean {
  const [path = ''] = url.split(/[?#]/, 1);
  return files.some((file) => path.endsWith(`/node_modules/${file}`));
}
