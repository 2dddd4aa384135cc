import type { Random } from '../support/random.js';
import { type Bytes, bytesColumn, type Ints, intsColumn, type Meter, NONE } from './memory.js';

/** Numbered, unordered piles of ids, from which one can be drawn at random. An id is in at most one. */
export class Piles {
  /** The last pile is never empty. */
  private readonly piles: Ints[] = [];
  /** One above the id's pile, so that 0 means none. */
  private readonly pileById: Bytes;
  private readonly positionById: Ints;

  constructor(private readonly meter: Meter) {
    this.pileById = bytesColumn(meter);
    this.positionById = intsColumn(meter);
  }

  get count(): number {
    return this.piles.length;
  }

  /** Makes room for ids below `ids`. */
  resize(ids: number): void {
    const known = this.pileById.length;
    this.pileById.resize(ids);
    this.positionById.resize(ids);
    if (ids === known + 1) this.pileById.data[known] = 0;
    else if (ids > known) this.pileById.data.fill(0, known);
  }

  sizeOf(pile: number): number {
    return pile < this.piles.length ? this.piles[pile].length : 0;
  }

  /** NONE for an id that is in no pile. */
  pileOf(id: number): number {
    return this.pileById.data[id] - 1;
  }

  at(pile: number, position: number): number {
    return this.piles[pile].data[position];
  }

  draw(pile: number, random: Random): number {
    const size = this.sizeOf(pile);
    return size === 0 ? NONE : this.at(pile, random.below(size));
  }

  /** A view, good until the next change. */
  idsIn(pile: number): Int32Array {
    return this.piles[pile].data.subarray(0, this.piles[pile].length);
  }

  add(pile: number, id: number): void {
    while (this.piles.length <= pile) this.piles.push(intsColumn(this.meter));
    const ids = this.piles[pile];
    ids.resize(ids.length + 1);
    this.put(pile, ids.length - 1, id);
  }

  /** Overwrites a position. The caller must find the id that was there another place. */
  put(pile: number, position: number, id: number): void {
    this.piles[pile].data[position] = id;
    this.pileById.data[id] = pile + 1;
    this.positionById.data[id] = position;
  }

  remove(id: number): void {
    const { piles } = this;
    const pile = this.pileOf(id);
    const ids = piles[pile];
    this.put(pile, this.positionById.data[id], ids.data[ids.length - 1]);
    this.pileById.data[id] = 0;
    ids.resize(ids.length - 1);
    while (piles.length > 0 && piles[piles.length - 1].length === 0) piles.pop();
  }

  /** Gives `to` the place of `from`. */
  move(from: number, to: number): void {
    this.put(this.pileOf(from), this.positionById.data[from], to);
    this.pileById.data[from] = 0;
  }

  free(): void {
    this.resize(0);
    for (const pile of this.piles.splice(0)) pile.resize(0);
  }
}
