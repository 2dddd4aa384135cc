export const count = (value: number): string => value.toLocaleString('en', value >= 1e7 ? { notation: 'compact' } : {});
export const percent = (ratio: number): string => `${(ratio * 100).toFixed(1)}%`;

export function bytes(value: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return power === 0 ? `${value} B` : `${(value / 1024 ** power).toFixed(1)} ${'KMG'[power - 1]}iB`;
}

export function seconds(value: number): string {
  if (value < 120) return `${Number(value.toFixed(1))} s`;
  if (value < 7200) return `${Math.round(value / 60)} min`;
  return value < 172_800 ? `${Math.round(value / 3600)} h` : `${Math.round(value / 86_400)} d`;
}
