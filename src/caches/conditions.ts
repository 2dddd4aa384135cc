import type { Field } from '../fields/fields.js';
import { expected } from '../fields/fields.js';
import { Problem } from '../support/problem.js';

/** `*`, or entity tags with their quotes. */
export type EtagList = '*' | string[];

export interface Conditions {
  ifMatch?: EtagList;
  ifNoneMatch?: EtagList;
  /** For a read or a delete, an entry without this tag counts as missing. */
  ifTag?: string;
}

const ENTITY_TAG = /(?:W\/)?"[^"\s]*"/g;

export const etagList: Field<EtagList> = {
  schema: { type: 'string' },
  read(input) {
    if (typeof input === 'string') {
      if (input.trim() === '*') return '*';
      const tags = input.match(ENTITY_TAG);
      if (tags !== null && !/[^\s,]/.test(input.replace(ENTITY_TAG, ''))) return tags;
    }
    throw expected('* or ETags with their double quotes', input);
  },
};

/** The weak comparison of RFC 9110, which If-None-Match uses. `etag` is undefined where there is no entry. */
export function matchesWeakly(list: EtagList | undefined, etag: string | undefined): boolean {
  if (list === undefined || etag === undefined) return false;
  return list === '*' || list.includes(etag) || list.includes(`W/${etag}`);
}

/** Applies a read's conditions. It throws if If-Match fails, and returns true if the answer is a 304. */
export function isNotModified({ ifMatch, ifNoneMatch }: Conditions, etag = ''): boolean {
  checkIfMatch(ifMatch, etag);
  return matchesWeakly(ifNoneMatch, etag);
}

function checkIfMatch(list: EtagList | undefined, etag: string | undefined): void {
  if (list === undefined || (etag !== undefined && (list === '*' || list.includes(etag)))) return;
  const reason = etag === undefined ? 'there is no such entry' : 'the entry has another ETag';
  throw new Problem('precondition_failed', `If-Match failed: ${reason}. Read it again.`);
}

export function checkConditions({ ifMatch, ifNoneMatch }: Conditions, etag: string | undefined): void {
  checkIfMatch(ifMatch, etag);
  if (matchesWeakly(ifNoneMatch, etag))
    throw new Problem('precondition_failed', 'If-None-Match failed: the entry exists.');
}
