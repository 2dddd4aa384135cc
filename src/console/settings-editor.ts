import type { Description } from '../caches/description.js';
import { call, configure } from './api.js';
import { confirmed } from './confirm.js';
import { dialogForm, element, field, find, onSubmit, reporting } from './dom.js';
import { count, settingText } from './format.js';
import { isKnown } from './overview.js';

interface SettingSchema {
  description: string;
  type?: string | string[];
  enum?: unknown[];
}

/** These are in the page. The others are made from the API's own description of them. */
const COMMON = ['policy', 'maxEntries', 'maxBytes', 'ttl'];
const FILE_ONLY = ['origin', 'originHeaders'];
const { dialog, form, open } = dialogForm('#cache-dialog');
let editing: Description | undefined;
let schemas: [string, SettingSchema][] | undefined;

const textOf = (name: string) => settingText(name, editing?.settings[name as keyof Description['settings']]);

export function setUpSettings(onChange: () => Promise<void>): void {
  field(form, 'policy').addEventListener('change', showWhatApplies);
  onSubmit(form, async () => {
    const { ns, ...typed } = Object.fromEntries(
      [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]),
    );
    if (editing === undefined && isKnown(ns)) throw new Error(`There is a cache ${ns} already.`);
    const changed = Object.entries(typed).filter(([name, text]) => text !== textOf(name));
    const settings = Object.fromEntries(changed.map(([name, text]) => [name, text || null]));
    const lost = editing === undefined ? 0 : await entriesLostBy(ns, settings);
    if (lost > 0 && !(await confirmed(`This evicts about ${count(lost)} entries of ${ns}. Go on?`, 'Evict'))) return;
    await configure(ns, settings);
    dialog.close();
    location.hash = `#/${ns}`;
    await onChange();
  });
}

async function entriesLostBy(ns: string, settings: object): Promise<number> {
  const path = `caches/${encodeURIComponent(ns)}`;
  const planned = await call<Description>('PUT', path, { dryRun: 'true' }, settings);
  const {
    entries,
    bytes,
    shards = 1,
    settings: { maxEntries = Infinity, maxBytes = Infinity },
  } = planned;
  return Math.ceil(entries - Math.min(entries, maxEntries * shards, (entries * maxBytes * shards) / bytes)) || 0;
}

/** Opens the editor, for a new cache if none is given. */
export function openSettings(cache?: Description): void {
  editing = cache;
  open();
  find('#cache-title').textContent = cache ? `Settings of ${cache.name}` : 'New cache';
  find('[type=submit]', form).textContent = cache ? 'Save' : 'Create';
  Object.assign(field(form, 'ns'), { value: cache?.name ?? '', readOnly: cache !== undefined });
  if (cache !== undefined) for (const name of COMMON) field(form, name).value = textOf(name);
  find('#more-settings').replaceChildren();
  void reporting(form, addOthers);
}

async function addOthers(): Promise<void> {
  type Document = { components: { schemas: { Settings: { properties: Record<string, SettingSchema> } } } };
  schemas ??= Object.entries((await call<Document>('GET', 'openapi.json')).components.schemas.Settings.properties);
  const others = schemas.filter(([name]) => !COMMON.includes(name) && !FILE_ONLY.includes(name));
  find('#more-settings').replaceChildren(...others.map(([name, schema]) => controlFor(name, schema)));
  showWhatApplies();
}

function controlFor(name: string, schema: SettingSchema): HTMLElement {
  const choices = [schema.type].flat().includes('boolean')
    ? [true, false]
    : schema.enum?.filter((value) => value !== null);
  const options = choices?.map((value) => new Option(String(value)));
  const control = options ? element('select', '', new Option('default', ''), ...options) : element('input');
  Object.assign(control, { name, value: textOf(name) });
  return element('label', '', name, control, element('small', 'muted', schema.description.replaceAll('`', '')));
}

/** A policy's own settings are described as `policy: …`. */
function showWhatApplies(): void {
  for (const label of find('#more-settings').querySelectorAll('label')) {
    const control = find<HTMLInputElement>('[name]', label);
    const owner = /^([a-z-]+): /.exec(find('small', label).textContent ?? '')?.[1];
    const lacksOrigin = /^(origin|notFound|stale)/.test(control.name) && editing?.settings.origin === undefined;
    label.hidden = control.disabled = lacksOrigin || (owner !== undefined && owner !== field(form, 'policy').value);
  }
}
