import type { Cache } from '../../caches/cache.js';
import type { Change, ChangeResult } from '../../caches/change.js';
import type { Entry } from '../../caches/entry.js';
import { COUNTER_TYPE } from '../../caches/operations.js';
import { highOf, lowOf } from '../../caches/versions.js';
import type { WriteOutcome } from '../../caches/writes.js';
import { STATUS_BY_OUTCOME } from '../../caches/writes.js';
import type { Attributes } from '../../store/attributes.js';
import { NO_ATTRIBUTES } from '../../store/attributes.js';
import { Problem } from '../../support/problem.js';
import { attributeFields, byteJson, valueField } from '../routing/json-entries.js';
import { ByteWriter, EncodedLiteral } from './byte-writer.js';
import type { ResponseBudget } from './response-budget.js';

// A batch's answer is built here, one result after another.

export const MISS = '{"status":404,"code":"key_not_found"}';
export const DEFERRED = '{"status":202,"deferred":true}';

export function problemResult(error: unknown): string {
  if (!(error instanceof Problem)) throw error;
  return byteJson({ status: error.status, code: error.code, detail: error.message });
}

export const OPEN = new EncodedLiteral('[');
export const END_OF_LIST = new EncodedLiteral(']');
export const out = new ByteWriter();
export const COMMA = new EncodedLiteral(',');
export const MISSED = new EncodedLiteral(MISS);
const HIT = new EncodedLiteral('{"status":200,"value":"');
const DASH = new EncodedLiteral('-');
const END = new EncodedLiteral('\\""}');
const TTL = new EncodedLiteral('\\"","ttl":');
const CLOSE = new EncodedLiteral('}');

export function writeHit(cache: Cache, slot: number, length: number, budget: ResponseBudget): void {
  const { store } = cache;
  const start = out.length;
  budget.check(length);
  if (!writePlainHit(cache, slot)) {
    out.length = start;
    out.text(hitResult(store.textOf(slot, 'latin1'), store.typeOf(slot), validatorsAt(cache, slot)));
  }
  budget.spend(out.length - start);
}

export function hitResult(byteText: string, attributes: Attributes, validators: string): string {
  return `{"status":200,${valueField(byteText)},${attributeFields(attributes)}${validators}}`;
}

/** This caches the JSON between a value and its ETag's digits, which is mostly the same from one entry to the next. */
let middle = { attributes: NO_ATTRIBUTES, epoch: '', literal: new EncodedLiteral('') };

/**
 * Writes what `hitResult` would for the common case, without making strings. For any other case it returns false, and
 * may have written a part.
 */
function writePlainHit(cache: Cache, slot: number): boolean {
  const { store } = cache;
  const ttl = cache.ttlOf(slot);
  out.literal(HIT);
  if ((ttl !== undefined && (ttl < 0 || ttl >= 2 ** 31)) || !out.plainValue(store.viewOf(slot))) return false;
  const version = store.versionOf(slot);
  const attributes = store.typeOf(slot);
  const { epoch } = cache.versions;
  if (attributes !== middle.attributes || epoch !== middle.epoch)
    middle = { attributes, epoch, literal: new EncodedLiteral(`",${attributeFields(attributes)},"etag":"\\"${epoch}`) };
  out.literal(middle.literal);
  out.digits(highOf(version));
  out.literal(DASH);
  out.digits(lowOf(version));
  out.literal(ttl === undefined ? END : TTL);
  if (ttl === undefined) return true;
  out.digits(ttl);
  out.literal(CLOSE);
  return true;
}

export function changeResult({ kind }: Change, result: ChangeResult): string {
  const { outcome, count, etag } = result;
  if (kind === 'delete') return `{"status":204,"removed":${outcome === 'deleted'}}`;
  if (kind === 'touch') return outcome === 'missing' ? MISS : '{"status":204}';
  if (kind === 'increment') return hitResult(`${count}`, { contentType: COUNTER_TYPE }, validatorFields(result));
  const fields = etag === undefined ? `,"notStored":"${outcome}"` : validatorFields(result);
  return `{"status":${STATUS_BY_OUTCOME[outcome as WriteOutcome]}${fields}}`;
}

export function validatorsAt(cache: Cache, slot: number): string {
  return validatorFields({ etag: cache.etagOf(slot), ttl: cache.ttlOf(slot) });
}

export function validatorFields({ etag, ttl }: Pick<Entry, 'etag' | 'ttl'>): string {
  // Only the quotes of an ETag need escaping.
  const field = etag === undefined ? '' : `,"etag":"\\${etag.slice(0, -1)}\\""`;
  return ttl === undefined ? field : `${field},"ttl":${Math.max(0, ttl)}`;
}
