import type { Deadline } from './deadlines.js';
import type { Group } from './outstanding.js';
import type { Operation, Outcome } from './wire.js';

/** One call on one key, from when it is made until it has ended. */
export interface Call {
  readonly operation: Operation;
  read(outcome: Outcome): unknown;
  resolve(result: never): void;
  reject(error: unknown): void;
  /** The call needs a request of its own. */
  isAlone: boolean;
  repeats: number;
  readonly group: Group;
  readonly writeGroup?: Group;
  readonly deadline: Deadline<Call>;
  /** Its index in its deadline. */
  index: number;
  sending?: Sending;
  hasEnded: boolean;
}

/** A batch that is being put together. */
export interface Batch {
  readonly calls: Call[];
  bytes: number;
}

/** A request that is under way. It is abandoned once all its calls have timed out. */
export interface Sending {
  readonly calls: Call[];
  abandon(): void;
}
