import type { Inflight, TransferKind } from '../../support/inflight.js';
import { Reservation } from '../../support/inflight.js';
import { Problem } from '../../support/problem.js';

/** Keeps the values in one answer under maxBatchBytes, and within the in-flight budget while the answer is built. */
export class ResponseBudget {
  private spent = 0;
  private reservation?: Reservation;

  constructor(
    private readonly limit: number,
    private readonly inflight: Inflight,
  ) {}

  /** Reserves memory for the answer. This is the only wait for memory, and it comes before any item is run. */
  reserve(bytes: number, kind: TransferKind): Promise<void> | undefined {
    this.reservation = new Reservation(this.inflight, kind);
    return this.reservation.growTo(Math.min(bytes, this.limit));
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

  /** Makes sure of memory for a value whose size was not known at the start. It throws rather than wait. */
  extend(bytes: number): void {
    this.check(bytes);
    if (this.reservation?.tryGrowing(this.spent + bytes) === false)
      throw new Problem(
        'busy',
        'Transfers under way hold maxInflightBytes. Read this value alone, or try again shortly.',
      );
  }

  release(): void {
    this.reservation?.release();
  }
}
