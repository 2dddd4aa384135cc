import { POLICY_NAMES, type PolicyName } from '../policies/catalog.js';
import type { Advisor } from './advisor.js';

/** What `auto` runs until it knows better. */
export const FIRST_POLICY: PolicyName = 's3-fifo';
const MIN_ROUND_READS = 2000;
/** A rival earns credit only for its lead beyond this share of the reads. */
const MARGIN = 0.005;
/** The credit that earns a switch, in rounds' worth of reads: roughly what a switch can cost in misses. */
const CREDIT_TO_SWITCH = 0.1;
const MIN_ROUNDS_BETWEEN_SWITCHES = 4;

/**
 * Decides when `auto` switches, by a CUSUM test (Page, 1954). Each round, a rival gains the misses it would have
 * saved and loses those it would have added, never falling below zero. A large lead wins quickly, a small steady
 * one in time, and noise around a tie never.
 */
export class Pilot {
  private readonly roundReads: number;
  private reads: number;
  private misses: number[];
  private credits = POLICY_NAMES.map(() => 0);
  private roundsSinceSwitch = 0;

  constructor(private readonly advisor: Advisor) {
    this.roundReads = Math.max(MIN_ROUND_READS, advisor.capacity);
    this.reads = advisor.reads;
    this.misses = advisor.missesAtCapacity();
  }

  get isDue(): boolean {
    return this.advisor.reads - this.reads >= this.roundReads;
  }

  /** Closes a round. Returns the policy to switch to, if any, among those that `fits` allows. */
  review(current: PolicyName, fits: (policy: PolicyName) => boolean = () => true): PolicyName | undefined {
    const totals = this.advisor.missesAtCapacity();
    const round = totals.map((total, i) => total - this.misses[i]);
    const margin = MARGIN * (this.advisor.reads - this.reads);
    const ownMisses = round[POLICY_NAMES.indexOf(current)];
    this.credits = this.credits.map((credit, i) =>
      fits(POLICY_NAMES[i]) ? Math.max(0, credit + ownMisses - round[i] - margin) : 0,
    );
    this.misses = totals;
    this.reads = this.advisor.reads;

    const most = Math.max(...this.credits);
    const settled = ++this.roundsSinceSwitch >= MIN_ROUNDS_BETWEEN_SWITCHES && this.advisor.hasEnoughTraffic;
    if (!settled || most < CREDIT_TO_SWITCH * this.roundReads) return undefined;
    const winner = POLICY_NAMES[this.credits.indexOf(most)];
    this.credits.fill(0);
    this.roundsSinceSwitch = 0;
    return winner;
  }
}
