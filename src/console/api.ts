const TOKEN = 'larder-token';
const TIMEOUT_MS = 30_000;

export class Refused extends Error {
  constructor(
    readonly status: number,
    detail: string,
  ) {
    super(detail);
  }
}

export const hasToken = (): boolean => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token: string): void => sessionStorage.setItem(TOKEN, token);

export async function call<Answer>(
  method: string,
  path: string,
  query: Record<string, string> = {},
  body?: unknown,
): Promise<Answer> {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, {
    method,
    headers: hasToken() ? { authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {},
    body: body === undefined ? undefined : JSON.stringify(body),
    // Keeps the browser's own password box from opening on a 401.
    credentials: 'omit',
    cache: 'no-store',
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new Error('The server does not answer.');
  });
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Refused(response.status, answer.detail ?? `The server answered ${response.status}.`);
  return answer;
}

export function configure(name: string, settings: object): Promise<unknown> {
  return call('PUT', `caches/${encodeURIComponent(name)}`, {}, settings);
}
