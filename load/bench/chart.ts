import { PALETTE, svgDocument, svgText } from '../../src/support/svg.js';
import { byWork, isMet, type Verdict } from './run.js';

const LEFT = 330;
const WIDTH = 400;
const BAR = 9;

/** A bar for each policy on each target, with the target as a line. Every target has a scale of its own. */
export function chartOf(verdicts: Verdict[], policies: string[]): string {
  const parts = policies.flatMap((policy, i) => [
    `<rect x="${16 + i * 130}" y="14" width="10" height="10" fill="${PALETTE[i]}"/>`,
    svgText(30 + i * 130, 23, policy),
  ]);
  let y = 44;
  for (const [work, group] of byWork(verdicts)) {
    const { atLeast, atMost } = group[0];
    const target = (atLeast ?? atMost) as number;
    const scale = WIDTH / Math.max(target * 1.6, ...group.map(({ ratio }) => ratio));
    const height = Math.max(group.length * (BAR + 1), 28);
    parts.push(
      svgText(16, y + 11, work),
      svgText(
        16,
        y + 26,
        atLeast ? `higher is better; target ${target}` : `lower is better; target ${target}`,
        'fill="#666" font-size="11"',
      ),
    );
    for (const [i, verdict] of group.entries()) {
      const top = y + i * (BAR + 1);
      const end = LEFT + verdict.ratio * scale;
      parts.push(
        `<rect x="${LEFT}" y="${top}" width="${(end - LEFT).toFixed(1)}" height="${BAR}" fill="${PALETTE[policies.indexOf(verdict.policy)]}"/>`,
      );
      const label = verdict.ratio.toFixed(2) + (isMet(verdict) ? '' : ' missed');
      parts.push(
        svgText(
          Math.max(end, LEFT + target * scale) + 5,
          top + BAR - 1,
          label,
          `font-size="9"${isMet(verdict) ? '' : ' fill="#b42318"'}`,
        ),
      );
    }
    parts.push(`<path d="M${(LEFT + target * scale).toFixed(1)} ${y - 3}v${height + 5}" stroke="#000"/>`);
    y += height + 14;
  }
  return svgDocument(800, y, parts);
}
