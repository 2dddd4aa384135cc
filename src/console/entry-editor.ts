import type { KeyInfo } from '../caches/listing.js';
import type { BatchResult as Decoded } from '../client/types.js';
import { call, Refused } from './api.js';
import { confirmed } from './confirm.js';
import { dialogForm, field, find, onSubmit } from './dom.js';
import { bytes } from './format.js';

/** As it comes over the wire. */
type BatchResult = Omit<Decoded, 'value'> & { value?: string; base64?: string };

const MAX_SHOWN_BYTES = 256 * 1024;
const PREVIEW_BYTES = 512;
const { dialog, form, open } = dialogForm('#entry-dialog');
let editing: { ns: string; info?: KeyInfo; stored?: BatchResult; shownText?: string };

/** The request is a batch, since a browser would rewrite a key such as `..` in a path, and unzip an encoded value. */
async function run(item: object): Promise<BatchResult> {
  const [result] = await call<BatchResult[]>('POST', 'batch', { ns: editing.ns }, [item]);
  if (result.status === 404) throw new Error('This entry is gone.');
  if (result.status === 412) throw new Refused(412, 'The entry has changed since it was opened. Open it again.');
  if (result.status >= 400) throw new Error(result.detail);
  return result;
}

export function setUpEditor(onChange: () => Promise<void>): void {
  onSubmit(form, async (button) => {
    // An input drops line breaks, so an existing key is not read back from it.
    const key = editing.info?.key ?? field(form, 'key').value;
    if (!(await (button === 'delete' ? remove(key) : save(key)))) return;
    dialog.close();
    await onChange();
  });
}

async function remove(key: string): Promise<boolean> {
  if (!(await confirmed(`Delete “${key}”?`, 'Delete'))) return false;
  await run({ op: 'delete', key });
  return true;
}

async function save(key: string): Promise<boolean> {
  const { info, stored, shownText } = editing;
  const [contentType, ttl, tags] = ['contentType', 'ttl', 'tags'].map(
    (name) => field(form, name).value.trim() || undefined,
  );
  const typed = field(form, 'text').value;
  // A text area changes line ends, so a value that was left alone goes back as it came.
  const value =
    stored !== undefined && typed === shownText
      ? { value: stored.value, base64: stored.base64, contentEncoding: stored.contentEncoding }
      : { value: stored?.value?.includes('\r\n') ? typed.replaceAll('\n', '\r\n') : typed };
  const item = { op: 'put', key, ...value, contentType, ttl, tags, admit: 'always', priority: info?.priority };
  try {
    await run({ ...item, ...(stored ? { ifMatch: stored.etag } : { ifNoneMatch: '*' }) });
  } catch (error) {
    if (stored !== undefined || !(error instanceof Refused && error.status === 412)) throw error;
    if (!(await confirmed(`“${key}” is stored already. Replace its value?`, 'Replace'))) return false;
    await run(item);
  }
  return true;
}

/** Opens the editor, for a new entry if there is no `info`. */
export async function openEditor(ns: string, info?: KeyInfo): Promise<void> {
  editing = { ns, info };
  const stored =
    info !== undefined && info.bytes <= MAX_SHOWN_BYTES
      ? await run({ op: 'get', key: info.key, peek: true })
      : undefined;
  editing.stored = stored;
  const editable = info === undefined || (stored?.value !== undefined && stored.contentEncoding === undefined);
  open();
  field(form, 'key').value = info?.key ?? '';
  field(form, 'key').readOnly = info !== undefined;
  field(form, 'text').value = stored?.value ?? hexOf(stored?.base64 ?? '');
  editing.shownText = field(form, 'text').value;
  const maySave = document.body.dataset.access !== 'read' && (info === undefined || stored !== undefined);
  field(form, 'text').readOnly = !editable || !maySave;
  for (const name of ['contentType', 'ttl', 'tags']) field(form, name).readOnly = !maySave;
  field(form, 'tags').value = info?.tags?.join(', ') ?? '';
  field(form, 'contentType').value =
    info === undefined ? 'text/plain; charset=utf-8' : (stored?.contentType ?? info.contentType ?? '');
  field(form, 'ttl').value = info === undefined ? '' : String(stored?.ttl || info.ttl || 'never');
  find('[value=save]', form).hidden = !maySave;
  find<HTMLButtonElement>('[value=save]', form).disabled = !maySave;
  // Enter presses the first button that is not disabled, hidden or not.
  const mayDelete = info !== undefined && document.body.dataset.access !== 'read';
  Object.assign(find('[value=delete]', form), { hidden: !mayDelete, disabled: !mayDelete });
  const reason = stored === undefined ? 'too large to show' : 'not plain text, so the value cannot be edited here';
  find('#entry-note').textContent = editable ? '' : `${bytes(info.bytes)}: ${reason}.`;
}

function hexOf(base64: string): string {
  return Array.from(atob(base64).slice(0, PREVIEW_BYTES), (byte) =>
    byte.charCodeAt(0).toString(16).padStart(2, '0'),
  ).join(' ');
}
