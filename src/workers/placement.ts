/** A task has no more polls than this. More of one template make further groups, which may go to other workers. */
const GROUP_SIZE = 1000;

/** Baselines of one template that live on one worker. */
export interface Group<Node> {
  readonly template: string;
  size: number;
  node: Node | undefined;
  /** The number of its tasks that have a slot. */
  running: number;
  /** The cost of a move: how long its last task took on a worker that had to read the baselines first. */
  moveMs: number;
}

/** Which worker each baseline belongs on. Workers get groups in proportion to their slots. */
export class Placement<Node extends { readonly slots: number }> {
  /** By template, the groups that are not full. */
  readonly #open = new Map<string, Set<Group<Node>>>();
  /** Each worker's groups, oldest first. */
  readonly #nodes = new Map<Node, Set<Group<Node>>>();

  /** Adds a baseline to a group of its template. */
  assign(template: string): Group<Node> {
    const [group = { template, size: 0, node: undefined, running: 0, moveMs: 0 }] = this.#open.get(template) ?? [];
    this.#resize(group, 1);
    return group;
  }

  unassign(group: Group<Node>): void {
    this.#resize(group, -1);
    if (group.size === 0) this.move(group, undefined);
  }

  /** A group that has no worker gets the one with the least to do, if there is any. */
  nodeOf(group: Group<Node>): Node | undefined {
    if (group.node) return group.node;
    let [best, least]: [Node | undefined, number] = [undefined, Number.POSITIVE_INFINITY];
    for (const [node, groups] of this.#nodes) {
      const load = (groups.size + 1) / node.slots;
      if (load < least) [best, least] = [node, load];
    }
    this.move(group, best);
    return best;
  }

  move(group: Group<Node>, node: Node | undefined): void {
    if (group.node) this.#nodes.get(group.node)?.delete(group);
    group.node = node;
    if (node) this.#nodes.get(node)?.add(group);
  }

  /** The other workers give up the groups beyond their share, newest first: those were taken over from a dead worker. */
  add(node: Node): void {
    this.#nodes.set(node, new Set());
    let [total, slots] = [0, 0];
    for (const [each, groups] of this.#nodes) [total, slots] = [total + groups.size, slots + each.slots];
    for (const [each, groups] of this.#nodes) {
      for (const group of [...groups].slice(Math.ceil((total * each.slots) / slots))) this.move(group, undefined);
    }
  }

  remove(node: Node): void {
    for (const group of this.#nodes.get(node) ?? []) group.node = undefined;
    this.#nodes.delete(node);
  }

  #resize(group: Group<Node>, by: number): void {
    group.size += by;
    const open = this.#open.get(group.template) ?? new Set();
    if (group.size > 0 && group.size < GROUP_SIZE) open.add(group);
    else open.delete(group);
    if (open.size > 0) this.#open.set(group.template, open);
    else this.#open.delete(group.template);
  }
}
