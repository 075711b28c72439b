/** Reads a coordinator's address as people type it. Errors never repeat it: it may hold a secret. */
export function parseCoordinatorUrl(value: string | URL, setting: string): URL {
  const text = String(value).trim();
  const withScheme = /^[a-z][a-z\d+.-]*:\/\//i.test(text) ? text : `http://${text}`;
  const url = URL.canParse(withScheme) ? new URL(withScheme.replace(/^ws/i, 'http')) : undefined;
  if (!url || !['http:', 'https:'].includes(url.protocol)) {
    throw new TypeError(`${setting}: expected an http or https URL such as http://127.0.0.1:7450`);
  }
  return url;
}
