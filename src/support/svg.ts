/** These are the Okabe-Ito colours, which colour-blind readers can tell apart. */
export const PALETTE = ['#0072b2', '#e69f00', '#56b4e9', '#009e73', '#d55e00', '#cc79a7', '#777777', '#000000'];

export function svgText(x: number, y: number, text: string, attributes = ''): string {
  const escaped = text.replace(/[\p{Cc}\p{Cs}]/gu, ' ').replace(/[<>&"]/g, (char) => `&#${char.charCodeAt(0)};`);
  return `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" ${attributes}>${escaped}</text>`;
}

export function svgDocument(width: number, height: number, parts: string[]): string {
  const size = `width="${width}" height="${height}"`;
  const root = `<svg xmlns="http://www.w3.org/2000/svg" ${size} viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">`;
  return `${[root, `<rect ${size} fill="#fff"/>`, ...parts, '</svg>'].join('\n')}\n`;
}
