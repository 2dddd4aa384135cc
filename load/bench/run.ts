import { showProgress } from '../../src/support/progress.js';
import { median } from '../support/script.js';

export const SERVER_CORE = { core: 0 };
export const LOAD_CORE = { core: 1 };

/** One policy against a peer, on one target. */
export interface Verdict {
  work: string;
  policy: string;
  ratio: number;
  /** The ratio must be at least `atLeast`, or at most `atMost`. */
  atLeast?: number;
  atMost?: number;
}

export interface Run {
  policies: string[];
  rounds: number;
  seconds: number;
  /** The commit that the `commit` section compares with. */
  rival: string;
  verdicts: Verdict[];
}

export const isMet = ({ ratio, atLeast = -Infinity, atMost = Infinity }: Verdict): boolean =>
  ratio >= atLeast && ratio <= atMost;

/** Notes how each policy did on one target. */
export function judge(
  run: Run,
  work: string,
  target: Pick<Verdict, 'atLeast' | 'atMost'>,
  ratioOf: (policy: string) => number,
): void {
  for (const policy of run.policies) run.verdicts.push({ work, policy, ratio: ratioOf(policy), ...target });
}

/** The verdicts on each target, in the order in which they were measured. */
export function byWork(verdicts: Verdict[]): [work: string, group: Verdict[]][] {
  const works = new Set(verdicts.map(({ work }) => work));
  return [...works].map((work) => [work, verdicts.filter((verdict) => verdict.work === work)]);
}

/** Measures the contenders in turn, round after round, and gives the median of each figure. */
export async function alternate<Figure extends string>(
  title: string,
  names: string[],
  rounds: number,
  measure: (name: string) => Promise<Record<Figure, number>>,
): Promise<Record<string, Record<Figure, number>>> {
  const samples = names.map((): Record<Figure, number>[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [i, name] of names.entries()) {
      showProgress(`${title}, round ${round + 1} of ${rounds}: ${name}`);
      samples[i].push(await measure(name));
    }
  }
  const medians = (all: Record<Figure, number>[]) =>
    Object.fromEntries(Object.keys(all[0]).map((figure) => [figure, median(all.map((one) => one[figure as Figure]))]));
  return Object.fromEntries(names.map((name, i) => [name, medians(samples[i]) as Record<Figure, number>]));
}
