import type { GivenSettings } from './cache-settings.js';
import type { GivenConfig, Token } from './server-settings.js';

/** Settings as a program writes them: sizes and durations may be text, such as `64MiB` or `5m`. */
type Written<Given> = { [Name in keyof Given]?: number extends Given[Name] ? number | string : Given[Name] };

export type CacheOptions = Written<GivenSettings>;

export interface Settings extends Written<Omit<GivenConfig, 'defaults' | 'caches' | 'tokens'>> {
  defaults?: CacheOptions;
  caches?: Record<string, CacheOptions>;
  tokens?: (Omit<Token, 'name'> & { name?: string })[];
}
