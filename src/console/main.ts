import { clearAdvice, setUpAdvice, showAdvice } from './advice.js';
import { call, configure, hasToken, Refused, setToken } from './api.js';
import { Card } from './card.js';
import { dialogForm, facts, field, find, onSubmit } from './dom.js';
import { bytes, count } from './format.js';
import { setUpKeys, showKeys } from './keys.js';
import type { Cache } from './types.js';

const POLL_MS = 1000;
const cards = new Map<string, Card>();
const tokenForm = dialogForm('#token-dialog');
const cacheForm = dialogForm('#cache-dialog');
/** The cache whose keys are listed. */
let opened: string | undefined;

const chosenName = () => location.hash.slice(2);

async function refresh(): Promise<void> {
  const { caches } = await call<{ caches: Cache[] }>('GET', 'caches');
  showCards(caches);
  const chosen = caches.find(({ name }) => name === chosenName());
  find('#empty').hidden = chosenName() === '' ? caches.length > 0 : chosen !== undefined;
  find('#empty').textContent =
    chosenName() === '' ? 'No caches yet. Choose New cache.' : `There is no cache ${chosenName()}.`;
  find('#detail').hidden = chosen === undefined;
  if (chosen !== undefined && chosen.name !== opened) {
    clearAdvice();
    void showKeys(chosen.name);
  }
  opened = chosen?.name;
  if (chosen === undefined) return;
  find('#settings').replaceChildren(
    ...facts(Object.entries(chosen.settings).map(([name, value]) => [name, String(value)])),
  );
  await showAdvice(chosen, () => opened === chosen.name);
}

function showCards(caches: Cache[]): void {
  const names = new Set(caches.map(({ name }) => name));
  for (const [name, card] of cards) {
    if (names.has(name)) continue;
    card.chart.destroy();
    card.box.remove();
    cards.delete(name);
  }
  for (const cache of caches) {
    const card = cards.get(cache.name) ?? new Card(cache.name);
    if (!cards.has(cache.name)) find('#cards').append(card.box);
    cards.set(cache.name, card);
    card.box.hidden = chosenName() !== '' && chosenName() !== cache.name;
    card.update(cache);
  }
  const total = (amount: 'entries' | 'memoryBytes') => caches.reduce((sum, cache) => sum + cache[amount], 0);
  const size = `${count(total('entries'))} entries in ${bytes(total('memoryBytes'))}`;
  find('#totals').textContent = `${caches.length} ${caches.length === 1 ? 'cache' : 'caches'}, ${size}`;
}

async function refreshOrExplain(): Promise<void> {
  let trouble = '';
  try {
    await refresh();
  } catch (error) {
    if (!(error instanceof Refused && error.status === 401)) trouble = (error as Error).message;
    else if (!tokenForm.dialog.open) tokenForm.open();
  }
  // Written only on a change, or a screen reader would say it every second.
  if (find('#trouble').textContent !== trouble) find('#trouble').textContent = trouble;
  find('#change-token').hidden = !hasToken();
}

async function poll(): Promise<void> {
  if (!document.hidden && !tokenForm.dialog.open) await refreshOrExplain();
  setTimeout(poll, POLL_MS);
}

onSubmit(tokenForm.form, async () => {
  const token = field(tokenForm.form, 'token').value.trim();
  if (!/^[!-~]+$/.test(token)) throw new Error('A token is printable ASCII with no space.');
  setToken(token);
  await refresh();
  tokenForm.dialog.close();
});

onSubmit(cacheForm.form, async () => {
  const { ns, ...settings } = Object.fromEntries([...new FormData(cacheForm.form)].filter(([, value]) => value !== ''));
  const name = String(ns).trim();
  if (cards.has(name)) throw new Error(`There is a cache ${name} already.`);
  await configure(name, settings);
  cacheForm.dialog.close();
  location.hash = `#/${name}`;
});

find('#new-cache').addEventListener('click', cacheForm.open);
find('#change-token').addEventListener('click', tokenForm.open);
addEventListener('hashchange', refreshOrExplain);
setUpKeys();
setUpAdvice(refresh);
void poll();
