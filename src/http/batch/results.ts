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
const STORED = new EncodedLiteral(`{"status":${STATUS_BY_OUTCOME.stored},"etag":"\\"`);
const REPLACED = new EncodedLiteral(`{"status":${STATUS_BY_OUTCOME.replaced},"etag":"\\"`);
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
let lastEpoch = new EncodedLiteral('');

/**
 * Writes what `hitResult` would for the common case, without making strings. For any other case it returns false, and
 * may have written a part.
 */
function writePlainHit(cache: Cache, slot: number): boolean {
  const { store } = cache;
  const ttl = cache.ttlOf(slot);
  out.literal(HIT);
  if ((ttl !== undefined && (ttl < 0 || ttl >= 2 ** 31)) || !out.asciiValue(store.viewOf(slot))) return false;
  const version = store.versionOf(slot);
  const attributes = store.typeOf(slot);
  const { epoch } = cache.versions;
  if (attributes !== middle.attributes || epoch !== middle.epoch)
    middle = { attributes, epoch, literal: new EncodedLiteral(`",${attributeFields(attributes)},"etag":"\\"${epoch}`) };
  out.literal(middle.literal);
  writeVersion(version);
  out.literal(ttl === undefined ? END : TTL);
  if (ttl === undefined) return true;
  out.digits(ttl);
  out.literal(CLOSE);
  return true;
}

/** Writes the result of the change that was committed last. */
export function writeChangeResult(cache: Cache | undefined, change: Change, result: ChangeResult): void {
  const { outcome } = result;
  if (cache === undefined || change.kind !== 'put' || (outcome !== 'stored' && outcome !== 'replaced')) {
    out.text(changeResult(change, result));
    return;
  }
  const { epoch, last } = cache.versions;
  if (epoch !== lastEpoch.text) lastEpoch = new EncodedLiteral(epoch);
  out.literal(outcome === 'stored' ? STORED : REPLACED);
  out.literal(lastEpoch);
  writeVersion(last);
  out.literal(END);
}

function writeVersion(version: number): void {
  out.digits(highOf(version));
  out.literal(DASH);
  out.digits(lowOf(version));
}

function changeResult({ kind }: Change, result: ChangeResult): string {
  const { outcome, count } = result;
  if (kind === 'delete') return `{"status":204,"removed":${outcome === 'deleted'}}`;
  if (kind === 'touch') return outcome === 'missing' ? MISS : '{"status":204}';
  if (kind === 'increment') return hitResult(`${count}`, { contentType: COUNTER_TYPE }, validatorFields(result));
  return `{"status":${STATUS_BY_OUTCOME[outcome as WriteOutcome]},"notStored":"${outcome}"}`;
}

export function validatorsAt(cache: Cache, slot: number): string {
  return validatorFields({ etag: cache.etagOf(slot), ttl: cache.ttlOf(slot) });
}

export function validatorFields({ etag, ttl }: Pick<Entry, 'etag' | 'ttl'>): string {
  // Only the quotes of an ETag need escaping.
  const field = etag === undefined ? '' : `,"etag":"\\${etag.slice(0, -1)}\\""`;
  return ttl === undefined ? field : `${field},"ttl":${Math.max(0, ttl)}`;
}
