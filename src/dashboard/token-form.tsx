import type { VNode } from 'preact';
import { useState } from 'preact/hooks';

const KEY = `stillpoint-token:${location.pathname}`;

/** Browsers can forbid storage. The token then lasts until a reload. */
export function savedToken(): string {
  try {
    return sessionStorage.getItem(KEY) ?? '';
  } catch {
    return '';
  }
}

export function TokenForm(props: { rejected: boolean; onToken(token: string): void }): VNode {
  const [text, setText] = useState('');
  const submit = (event: Event): void => {
    event.preventDefault();
    props.onToken(text.trim());
    try {
      sessionStorage.setItem(KEY, text.trim());
    } catch {
      // See savedToken.
    }
  };
  return (
    <form class="card" onSubmit={submit}>
      <h1>This coordinator needs its token</h1>
      <p class="muted">It is the one that your services use. It is kept until this tab closes.</p>
      <label>
        Token{' '}
        <input
          type="password"
          required
          pattern="[ -~]+"
          title="A token is made of printable ASCII characters."
          onInput={(event) => setText(event.currentTarget.value)}
        />
      </label>{' '}
      <button type="submit">Connect</button>
      {props.rejected && <p role="alert">The coordinator refused that token.</p>}
    </form>
  );
}
