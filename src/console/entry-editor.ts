import { call } from './api.js';
import { dialogForm, field, find, onSubmit } from './dom.js';
import { bytes } from './format.js';
import type { BatchResult, KeyInfo } from './types.js';

const MAX_SHOWN_BYTES = 256 * 1024;
const PREVIEW_BYTES = 512;
const { dialog, form, open } = dialogForm('#entry-dialog');
let editing: { ns: string; info?: KeyInfo; stored?: BatchResult };

/** Through a batch, since a browser would rewrite a key such as `..` in a path, and unzip an encoded value. */
async function run(item: object): Promise<BatchResult> {
  const [result] = await call<BatchResult[]>('POST', 'batch', { ns: editing.ns }, [item]);
  if (result.status === 404) throw new Error('This entry is gone.');
  if (result.status >= 400) throw new Error(result.detail);
  return result;
}

export function setUpEditor(onChange: () => Promise<void>): void {
  onSubmit(form, async (button) => {
    const { info, stored } = editing;
    // An input drops line breaks, so an existing key is not read back from it.
    const key = info?.key ?? field(form, 'key').value;
    if (button === 'delete') {
      await run({ op: 'delete', key });
    } else {
      const [contentType, ttl] = ['contentType', 'ttl'].map((name) => field(form, name).value.trim() || undefined);
      const typed = field(form, 'text').value;
      const value = stored?.value?.includes('\r\n') ? typed.replaceAll('\n', '\r\n') : typed;
      await run({
        op: 'put',
        key,
        value,
        contentType,
        ttl,
        admit: 'always',
        priority: info?.priority,
        tags: info?.tags,
        ifMatch: stored?.etag,
      });
    }
    dialog.close();
    await onChange();
  });
}

/** With no `info`, for a new entry. */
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
  field(form, 'text').readOnly = !editable;
  field(form, 'contentType').value = stored?.contentType ?? (info === undefined ? 'text/plain; charset=utf-8' : '');
  field(form, 'ttl').value = info === undefined ? '' : String(stored?.ttl || info.ttl || 'never');
  find('[value=save]', form).hidden = !editable;
  find<HTMLButtonElement>('[value=save]', form).disabled = !editable;
  find('[value=delete]', form).hidden = info === undefined;
  const reason = stored === undefined ? 'too large to show' : 'not plain text, so it cannot be edited here';
  find('#entry-note').textContent = editable ? '' : `${bytes(info.bytes)}: ${reason}.`;
}

function hexOf(base64: string): string {
  return Array.from(atob(base64).slice(0, PREVIEW_BYTES), (byte) =>
    byte.charCodeAt(0).toString(16).padStart(2, '0'),
  ).join(' ');
}
