import { MAX_LEASE_SECONDS } from '../../caches/leases.js';
import { step, TOUCH_FIELDS, tag, tagsInQuery, WRITE_FIELDS } from '../../caches/writes.js';
import { described, flag, someText } from '../../fields/fields.js';
import { duration } from '../../fields/units.js';

const peek = described('Change no order and no counter, and load nothing.', flag);
const ifTag = described('An entry without this tag counts as missing.', tag);

export const ENTRY_QUERIES = {
  GET: {
    peek,
    ifTag,
    lease: described(
      'On a miss, take a lease for this long, or wait for its holder: such as 10s.',
      duration({ max: MAX_LEASE_SECONDS }),
    ),
  },
  HEAD: { peek, ifTag },
  PUT: {
    ...WRITE_FIELDS,
    tags: tagsInQuery,
    lease: described('The token of the lease that this write fills.', someText),
  },
  POST: {
    increment: described('The whole number to add, which may be negative.', step, 1),
    ...WRITE_FIELDS,
    tags: tagsInQuery,
  },
  PATCH: { ...TOUCH_FIELDS, lease: described('Give this lease `ttl` more, and leave the entry alone.', someText) },
  DELETE: { ifTag, lease: described('Give up this lease, and leave the entry alone.', someText) },
};
