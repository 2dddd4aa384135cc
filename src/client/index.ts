export { LarderClient } from './client.js';
export { LarderConnectionError, LarderError, LarderTimeoutError } from './errors.js';
export { KeyvLarder } from './keyv.js';
export type * from './types.js';
