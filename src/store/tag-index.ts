import { randomSeed } from '../support/random.js';
import { HashIndex } from './hash-index.js';
import { Key } from './key.js';
import { Lists } from './lists.js';
import type { Bytes, Ints, Meter } from './memory.js';
import { bytesColumn, intsColumn, NONE } from './memory.js';

/** This is what the index takes for one tag of one entry. */
export const LINK_BYTES = 17;
const SLOT = 0;
const HASH = 1;

const tagInHand = new Key();

/**
 * Finds entries by tag. Each tag of an entry is a link, and the links of one tag's hash form a list, the oldest first.
 * Links and lists are numbered with no gaps: the last takes the place of one that goes.
 */
export class TagIndex {
  size = 0;
  private readonly rows: Ints;
  /** Which of its entry's tags each link is. */
  private readonly positions: Bytes;
  private readonly lists: Lists;
  private readonly listByHash: HashIndex;
  private readonly secret = [randomSeed(), randomSeed()];

  /** `onMove` is called when an entry's link gets a new number. */
  constructor(
    meter: Meter,
    private readonly onMove: (slot: number, position: number, link: number) => void,
  ) {
    this.rows = intsColumn(meter);
    this.positions = bytesColumn(meter);
    this.lists = new Lists(meter, 0);
    this.listByHash = new HashIndex(meter);
  }

  hashOf(tag: string): number {
    return tagInHand.set(tag).hash(this.secret[0], this.secret[1]);
  }

  /** Returns the link. */
  add(slot: number, position: number, tag: string): number {
    const hash = this.hashOf(tag);
    let list = this.listByHash.first(hash);
    if (list === NONE) {
      list = this.listByHash.size;
      this.resizeLists(list + 1);
      this.listByHash.add(list, hash);
    }
    const link = this.size;
    this.resize(link + 1);
    this.rows.data[link * 2 + SLOT] = slot;
    this.rows.data[link * 2 + HASH] = hash;
    this.positions.data[link] = position;
    this.lists.append(list, link);
    return link;
  }

  remove(link: number): void {
    const list = this.listOf(link);
    this.lists.remove(list, link);
    const last = this.size - 1;
    if (link !== last) {
      this.lists.move(this.listOf(last), last, link);
      this.rows.data[link * 2 + SLOT] = this.rows.data[last * 2 + SLOT];
      this.rows.data[link * 2 + HASH] = this.rows.data[last * 2 + HASH];
      this.positions.data[link] = this.positions.data[last];
      this.onMove(this.rows.data[link * 2 + SLOT], this.positions.data[link], link);
    }
    this.resize(last);
    if (this.lists.lengthOf(list) === 0) this.closeList(list);
  }

  setSlot(link: number, slot: number): void {
    this.rows.data[link * 2 + SLOT] = slot;
  }

  countOf(hash: number): number {
    const list = this.listByHash.first(hash);
    return list === NONE ? 0 : this.lists.lengthOf(list);
  }

  /** Returns the slot of a list's oldest link, which becomes its newest. The list must not be empty. */
  rotate(hash: number): number {
    const list = this.listByHash.first(hash);
    const link = this.lists.oldest(list);
    this.lists.makeNewest(list, link);
    return this.rows.data[link * 2 + SLOT];
  }

  private listOf(link: number): number {
    return this.listByHash.first(this.rows.data[link * 2 + HASH]);
  }

  private closeList(list: number): void {
    this.listByHash.remove(list);
    const last = this.listByHash.size;
    if (list !== last) {
      this.listByHash.move(last, list);
      this.lists.renumberList(last, list);
    }
    this.resizeLists(last);
  }

  private resize(links: number): void {
    this.size = links;
    this.rows.resize(links * 2);
    this.positions.resize(links);
    this.lists.resize(links);
  }

  private resizeLists(lists: number): void {
    this.listByHash.resize(lists);
    this.lists.resizeLists(lists);
  }
}
