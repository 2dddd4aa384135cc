export const count = (value: number): string => value.toLocaleString('en', value >= 1e7 ? { notation: 'compact' } : {});
export const percent = (ratio: number): string => `${(ratio * 100).toFixed(1)}%`;

export function bytes(value: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return power === 0 ? `${value} B` : `${(value / 1024 ** power).toFixed(1)} ${'KMGT'[power - 1]}iB`;
}

export function seconds(value: number): string {
  if (value < 120) return `${Number(value.toFixed(1))} s`;
  if (value < 7200) return `${Math.round(value / 60)} min`;
  return value < 172_800 ? `${Math.round(value / 3600)} h` : `${Math.round(value / 86_400)} d`;
}

/** Returns a setting as one would write it, with nothing rounded. */
export function settingText(name: string, value: unknown): string {
  if (typeof value === 'object' && value !== null) return Object.keys(value).join(', ');
  if (typeof value !== 'number' || value === 0) return String(value ?? '');
  let units: Record<string, number> = {};
  if (name === 'maxBytes') units = { TiB: 2 ** 40, GiB: 2 ** 30, MiB: 2 ** 20, KiB: 2 ** 10 };
  else if (/ttl$|Timeout$|^stale/i.test(name)) units = { d: 86_400, h: 3600, m: 60, s: 1 };
  const [unit, size] = Object.entries(units).find(([, step]) => value % step === 0) ?? ['', 1];
  return `${value / size}${unit}`;
}
