import type { Description } from '../caches/description.js';
import { clearAdvice, setUpAdvice, showAdvice } from './advice.js';
import { call, hasToken, Refused, setToken } from './api.js';
import { dialogForm, facts, field, find, onSubmit } from './dom.js';
import { settingText } from './format.js';
import { setUpKeys, showKeys } from './keys.js';
import { setUpOverview, showCards } from './overview.js';
import { clearRemoval, setUpRemoval } from './removal.js';
import { showServer } from './server-state.js';
import { openSettings, setUpSettings } from './settings-editor.js';
import { showTop } from './top.js';

const POLL_MS = 1000;
const tokenForm = dialogForm('#token-dialog');
/** This is the cache whose keys are listed. */
let opened: Description | undefined;

const chosenName = () => location.hash.slice(2);

async function refresh(): Promise<void> {
  const [{ isDiskFull, isPeerAway }, { access }] = await Promise.all([
    showServer(),
    call<{ access: string }>('GET', 'access'),
  ]);
  // A call on the whole cluster fails while a server is away.
  const { caches } = await call<{ caches: Description[] }>('GET', 'caches', isPeerAway ? { local: 'true' } : {});
  // The style sheet hides what this access does not allow.
  document.body.dataset.access = access;
  showCards({ caches, isDiskFull }, chosenName());
  const chosen = caches.find(({ name }) => name === chosenName());
  find('#empty').hidden = chosenName() === '' ? caches.length > 0 : chosen !== undefined;
  find('#empty').textContent = chosenName() === '' ? 'No caches yet.' : `There is no cache ${chosenName()}.`;
  find('#detail').hidden = chosen === undefined;
  if (chosen !== undefined && chosen.name !== opened?.name) {
    clearAdvice();
    clearRemoval();
    void showKeys(chosen.name);
  }
  opened = chosen;
  if (chosen === undefined) return;
  find('#settings').replaceChildren(
    ...facts(Object.entries(chosen.settings).map(([name, value]) => [name, settingText(name, value)])),
  );
  if (!isPeerAway) await Promise.all([showTop(chosen.name), showAdvice(chosen, () => opened?.name === chosen.name)]);
}

async function refreshOrExplain(): Promise<void> {
  let trouble = '';
  try {
    await refresh();
  } catch (error) {
    if (!(error instanceof Refused && error.status === 401)) trouble = (error as Error).message;
    else if (!tokenForm.dialog.open) tokenForm.open();
  }
  // The text is written only when it changes, or a screen reader would say it every second.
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

find('#new-cache').addEventListener('click', () => openSettings());
find('#change-settings').addEventListener('click', () => openSettings(opened));
find('#change-token').addEventListener('click', tokenForm.open);
addEventListener('hashchange', refreshOrExplain);
setUpOverview();
setUpSettings(refreshOrExplain);
setUpRemoval(chosenName, () => Promise.all([showKeys(chosenName()), refresh()]));
setUpKeys();
setUpAdvice(refresh);
void poll();
