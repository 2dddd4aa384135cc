export interface Link<Item> {
  item?: Item;
  older?: Link<Item>;
  newer?: Link<Item>;
}

/** Holds items that come and go quickly. A Map's outgrown tables would keep them from the young collector. */
export class LinkedList<Item> {
  private newest?: Link<Item>;

  get isEmpty(): boolean {
    return this.newest === undefined;
  }

  add(item: Item): Link<Item> {
    const link = { item, older: this.newest, newer: undefined };
    if (this.newest !== undefined) this.newest.newer = link;
    this.newest = link;
    return link;
  }

  /** Returns the item, unless it was removed before. */
  remove(link: Link<Item>): Item | undefined {
    const { item, older, newer } = link;
    if (item === undefined) return undefined;
    if (older !== undefined) older.newer = newer;
    if (newer === undefined) this.newest = older;
    else newer.older = older;
    link.item = link.older = link.newer = undefined;
    return item;
  }

  newestFirst(): Link<Item>[] {
    const links: Link<Item>[] = [];
    for (let link = this.newest; link !== undefined; link = link.older) links.push(link);
    return links;
  }
}
