import { type Ints, intsColumn, type Meter, NONE } from './memory.js';

const PREVIOUS = 0;
const NEXT = 1;

/** Numbered queues of ids, each a circular doubly linked list. An id is in at most one. */
export class Lists {
  private readonly links: Ints;
  /** For each list, its oldest id and its length. */
  private readonly headers: Ints;

  constructor(meter: Meter, lists: number) {
    this.links = intsColumn(meter);
    this.headers = intsColumn(meter);
    this.resizeLists(lists);
  }

  /** Resizes the tables to hold the ids below `ids`. */
  resize(ids: number): void {
    this.links.resize(ids * 2);
  }

  resizeLists(lists: number): void {
    const known = this.headers.length / 2;
    this.headers.resize(lists * 2);
    for (let list = known; list < lists; list++) {
      this.headers.data[list * 2] = NONE;
      this.headers.data[list * 2 + 1] = 0;
    }
  }

  oldest(list: number): number {
    return this.headers.data[list * 2];
  }

  lengthOf(list: number): number {
    return this.headers.data[list * 2 + 1];
  }

  append(list: number, id: number): void {
    const links = this.links.data;
    const headers = this.headers.data;
    let oldest = headers[list * 2];
    let newest = id;
    if (oldest === NONE) {
      oldest = id;
      headers[list * 2] = id;
    } else {
      newest = links[oldest * 2 + PREVIOUS];
    }
    links[id * 2 + PREVIOUS] = newest;
    links[id * 2 + NEXT] = oldest;
    links[newest * 2 + NEXT] = id;
    links[oldest * 2 + PREVIOUS] = id;
    headers[list * 2 + 1]++;
  }

  remove(list: number, id: number): void {
    const links = this.links.data;
    const headers = this.headers.data;
    const previous = links[id * 2 + PREVIOUS];
    const next = links[id * 2 + NEXT];
    links[previous * 2 + NEXT] = next;
    links[next * 2 + PREVIOUS] = previous;
    if (headers[list * 2] === id) headers[list * 2] = next === id ? NONE : next;
    headers[list * 2 + 1]--;
  }

  makeNewest(list: number, id: number): void {
    this.remove(list, id);
    this.append(list, id);
  }

  /** Gives `to` the place of `from`. */
  move(list: number, from: number, to: number): void {
    const links = this.links.data;
    const alone = links[from * 2 + NEXT] === from;
    const previous = alone ? to : links[from * 2 + PREVIOUS];
    const next = alone ? to : links[from * 2 + NEXT];
    links[to * 2 + PREVIOUS] = previous;
    links[to * 2 + NEXT] = next;
    links[previous * 2 + NEXT] = to;
    links[next * 2 + PREVIOUS] = to;
    if (this.oldest(list) === from) this.headers.data[list * 2] = to;
  }

  renumberList(from: number, to: number): void {
    this.headers.data.copyWithin(to * 2, from * 2, from * 2 + 2);
  }

  /** Visits oldest first. */
  forEach(list: number, visit: (id: number) => void): void {
    let id = this.oldest(list);
    for (let left = this.lengthOf(list); left > 0; left--) {
      visit(id);
      id = this.links.data[id * 2 + NEXT];
    }
  }

  free(): void {
    this.resize(0);
    this.resizeLists(0);
  }
}
