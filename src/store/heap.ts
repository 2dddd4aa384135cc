import { type Floats, floatsColumn, type Ints, intsColumn, type Meter, NONE, SparseInts } from './memory.js';

const ARITY = 4;

/** A min-heap of ids by rank, from which any id can be removed. It costs nothing until the first is added. */
export class Heap {
  size = 0;
  private readonly ranks: Floats;
  private readonly ids: Ints;
  /** Each id's position is stored plus one, so that 0 means none. */
  private readonly positions: SparseInts;
  private idLimit = 0;

  constructor(meter: Meter) {
    this.ranks = floatsColumn(meter);
    this.ids = intsColumn(meter);
    this.positions = new SparseInts(meter);
  }

  /** Resizes the tables to hold the ids below `ids`. */
  resize(ids: number): void {
    this.idLimit = ids;
    if (ids === 0) this.setSize(0);
    if (this.positions.column.length > 0) this.positions.resize(ids);
  }

  /** Allocates now what adding this id would. */
  reserve(id: number): void {
    if (this.positions.column.length === 0) this.positions.resize(this.idLimit);
    this.positions.touch(id);
  }

  get first(): number {
    return this.size === 0 ? NONE : this.ids.data[0];
  }

  get firstRank(): number {
    return this.size === 0 ? Infinity : this.ranks.data[0];
  }

  /** Returns Infinity for an id that is not in the heap. */
  rankOf(id: number): number {
    const position = this.positionOf(id);
    return position === NONE ? Infinity : this.ranks.data[position];
  }

  add(id: number, rank: number): void {
    this.reserve(id);
    this.setSize(this.size + 1);
    this.settle(this.size - 1, id, rank);
  }

  remove(id: number): void {
    const position = this.positionOf(id);
    if (position === NONE) return;
    const last = this.size - 1;
    const lastId = this.ids.data[last];
    const lastRank = this.ranks.data[last];
    this.positions.column.data[id] = 0;
    this.setSize(last);
    if (position !== last) this.settle(position, lastId, lastRank);
  }

  move(from: number, to: number): void {
    const position = this.positionOf(from);
    if (position === NONE) return;
    this.positions.touch(to);
    this.positions.column.data[from] = 0;
    this.positions.column.data[to] = position + 1;
    this.ids.data[position] = to;
  }

  /** Returns the `count` ids of lowest rank, in order. Meant for a small `count`. */
  lowest(count: number): number[] {
    const found: number[] = [];
    const frontier = this.size === 0 ? [] : [0];
    while (frontier.length > 0 && found.length < count) {
      const position = frontier.sort((a, b) => this.ranks.data[b] - this.ranks.data[a]).pop() as number;
      found.push(this.ids.data[position]);
      const end = Math.min(this.size, (position + 1) * ARITY + 1);
      for (let child = position * ARITY + 1; child < end; child++) frontier.push(child);
    }
    return found;
  }

  private positionOf(id: number): number {
    return this.size === 0 ? NONE : this.positions.column.data[id] - 1;
  }

  private setSize(size: number): void {
    this.size = size;
    this.ranks.resize(size);
    this.ids.resize(size);
  }

  /** Fills the gap at `start`, sifting it up or down. */
  private settle(start: number, id: number, rank: number): void {
    const ranks = this.ranks.data;
    const ids = this.ids.data;
    const positions = this.positions.column.data;
    let gap = start;
    for (;;) {
      let source = (gap - 1) >> 2;
      if (gap > start || gap === 0 || ranks[source] <= rank) {
        if (gap < start) break;
        source = this.childBelow(gap, rank);
        if (source === NONE) break;
      }
      const moved = ids[source];
      ranks[gap] = ranks[source];
      ids[gap] = moved;
      positions[moved] = gap + 1;
      gap = source;
    }
    ranks[gap] = rank;
    ids[gap] = id;
    positions[id] = gap + 1;
  }

  /** Returns the lowest child, if it ranks below `rank`. */
  private childBelow(parent: number, rank: number): number {
    const ranks = this.ranks.data;
    const end = Math.min(this.size, (parent + 1) * ARITY + 1);
    let lowest = NONE;
    let lowestRank = rank;
    for (let child = parent * ARITY + 1; child < end; child++) {
      const childRank = ranks[child];
      if (childRank < lowestRank) {
        lowest = child;
        lowestRank = childRank;
      }
    }
    return lowest;
  }
}
