import { Problem } from '../../support/problem.js';
import type { RequestContext } from '../routing/context.js';
import type { TransferKind } from '../transport/inflight.js';

/** Keeps the values in one answer under maxBatchBytes, and within the in-flight budget while it is built. */
export class ResponseBudget {
  private readonly limit: number;
  private spent = 0;
  private heldBytes = 0;
  /** Calls of `reserve` wait one behind another. */
  private growing?: Promise<void>;

  constructor(
    private readonly context: RequestContext,
    private readonly kind?: TransferKind,
  ) {
    this.limit = context.services.config.maxBatchBytes;
  }

  check(bytes: number): void {
    if (this.spent + bytes <= this.limit) return;
    throw new Problem(
      'response_too_large',
      `This value would take the answer over maxBatchBytes (${this.limit}). Read it alone.`,
    );
  }

  spend(bytes: number): void {
    this.check(bytes);
    this.spent += bytes;
  }

  charge(json: string): string {
    this.spend(json.length);
    return json;
  }

  /** Holds this much more for the answer, or gives a promise that it will. */
  reserve(bytes: number): Promise<void> | undefined {
    this.heldBytes = Math.min(this.limit, Math.max(this.heldBytes, this.spent) + bytes);
    const total = (this.context.declaredLength ?? 0) + this.heldBytes;
    const grow = () => this.context.reservationFor(total, this.kind).growTo(total);
    this.growing = this.growing === undefined ? grow() : this.growing.then(grow, grow);
    return this.growing;
  }
}
