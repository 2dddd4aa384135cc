import { call } from './api.js';
import { confirmed } from './confirm.js';
import { field, find, onSubmit, reporting } from './dom.js';
import { count } from './format.js';

const form = find<HTMLFormElement>('#purge');
const done = find('#purged');

export function clearRemoval(): void {
  form.reset();
  done.textContent = find('output', form).textContent = '';
}

/** Sets up the buttons that purge, empty and drop the cache that is shown. */
export function setUpRemoval(nameOf: () => string, onChange: () => Promise<unknown>): void {
  const invalidate = async (question: string, action: string, which: Record<string, string>) => {
    const ns = nameOf();
    done.textContent = '';
    if (!(await confirmed(question, action))) return;
    const { removed } = await call<{ removed: number }>('POST', 'invalidate', { ns, ...which });
    done.textContent = `Removed ${count(removed)} ${removed === 1 ? 'entry' : 'entries'}.`;
    await onChange();
  };
  onSubmit(form, () => {
    const [by, text] = ['by', 'text'].map((name) => field(form, name).value);
    const which = by === 'tag' ? `with the tag “${text}”` : `whose key starts with “${text}”`;
    return invalidate(`Remove every entry of ${nameOf()} ${which}?`, 'Remove', { [by]: text });
  });
  const onClick = (id: string, action: () => Promise<void>) =>
    find(id).addEventListener('click', () => reporting(form, action));
  onClick('#empty-cache', () => invalidate(`Remove every entry of ${nameOf()}?`, 'Empty', { all: 'true' }));
  onClick('#drop-cache', async () => {
    const ns = nameOf();
    if (!(await confirmed(`Drop ${ns}, with its entries and its settings?`, 'Drop'))) return;
    await call('DELETE', `caches/${encodeURIComponent(ns)}`);
    location.hash = '#/';
  });
}
